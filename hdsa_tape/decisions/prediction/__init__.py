"""The estimate at a new θ."""
