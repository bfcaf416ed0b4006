"""How far the indices hold: inverting again, following the estimate, and sampling θ."""
