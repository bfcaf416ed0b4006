"""Point observations: the table, its files, and its place on a mesh."""
