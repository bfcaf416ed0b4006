"""From indices to decisions: check them, predict with them, and say what to measure next."""
