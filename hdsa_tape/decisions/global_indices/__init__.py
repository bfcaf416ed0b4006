"""The indices over samples of θ."""
