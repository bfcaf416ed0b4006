"""Blocks of vectors, eigensolvers and low-rank updates. Knows no PDE and no tape."""
