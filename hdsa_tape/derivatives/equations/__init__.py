"""The kinds of equation in a graph. They know UFL and SymPy, but no pyadjoint block."""
