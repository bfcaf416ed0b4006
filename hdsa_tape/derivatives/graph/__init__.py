"""The graph of equations that a tape is read into, and the sweeps over it."""
