"""All that the method knows of a model, and the ways to make one objective from another."""
