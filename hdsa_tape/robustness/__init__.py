"""Following the minimiser as the problem changes."""
