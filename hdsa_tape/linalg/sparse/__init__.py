"""Matrices and factorisations that act on blocks of directions.

The C kernels take up to eight directions in each pass over a matrix. They exist because the solves
of PETSc's LU and of SuperLU gain little or nothing from blocks.

    Products                          products.c, on a rank's own rows; PETSc exchanges the halo
    Factors under 400 MB, one rank    SuperLU's, repacked as panels that serve the transpose too
    Many factors on one pattern       refactor.c; SuperLU takes over if one fails its test
    Under 100 MB, on several ranks    panels, whole on every rank; the ranks share the directions
    Larger, or 3-D saddles from 50 MB MUMPS
    Too large, or not yet paid for    the user's solver in flexible GMRES; for H_R, CG and multigrid

`Deferred`, in factor.py, counts the operations of an iteration, and factorises when they reach
those of a factor. A caller that needs fewer digits says so with linalg/digits.py; values and
multipliers always get all.
"""
