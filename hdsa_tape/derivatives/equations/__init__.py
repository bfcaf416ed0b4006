"""The kinds of equation in a graph. They know UFL and SymPy, but no pyadjoint block.

Each supplies its matrices as recipes: a form, and the variables that it reads. Equal recipes are
one matrix, so the steps of a time loop share a factorisation. A matrix is built at its first use,
and one that does not depend on z is kept for a whole inversion.

A form in many varying numbers is rewritten by `condensation`, after its quadrature is pinned. The
user's solver and the self-tests keep the form as it was written.
"""
