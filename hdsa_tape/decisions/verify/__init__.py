"""The indices against inverting again."""
