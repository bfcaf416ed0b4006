"""How uncertain each unknown is, and why."""
