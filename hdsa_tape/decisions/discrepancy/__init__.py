"""The error of the model."""
