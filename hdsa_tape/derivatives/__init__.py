"""From a tape to J, g, H and B. Each folder imports only from those before it.

graph/      variables, sweeps and the memory budget; knows no UFL
equations/  the kinds of node; knows UFL, and no pyadjoint
tape/       reads and checks a tape; knows pyadjoint's internals
engines/    frozen, replay, the choice between them, and ensembles
"""
