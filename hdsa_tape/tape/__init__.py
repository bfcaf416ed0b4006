"""From a pyadjoint tape to derivatives: the only code that knows pyadjoint's internals.

blocks/   read each kind of pyadjoint block into equations
nodes/    the equations, and their derivatives from the blocks' own UFL or SymPy
graph/    the sweeps over those equations, and the store of frozen matrices
sparse/   matrices and factorisations that act on blocks of directions
"""
