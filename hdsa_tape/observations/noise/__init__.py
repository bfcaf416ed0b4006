"""What the errors of the readings are, and so their misfit, in NumPy. Start at model.py."""
