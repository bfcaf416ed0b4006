"""The estimate with θ uncertain."""
