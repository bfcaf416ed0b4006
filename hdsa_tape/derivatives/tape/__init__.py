"""From a pyadjoint tape to a checked graph of equations."""
