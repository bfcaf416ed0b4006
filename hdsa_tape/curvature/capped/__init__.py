"""The kind of Curvature that keeps a few eigenpairs, and runs short recurrences beyond them."""
