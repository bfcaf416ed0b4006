"""Finding the functions that build problems, and reading their options."""
