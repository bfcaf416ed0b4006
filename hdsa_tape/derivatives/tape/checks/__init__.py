"""Checks that the graph is the model that the user ran."""
