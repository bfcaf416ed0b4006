"""Matrices and factorisations that act on blocks of directions."""
