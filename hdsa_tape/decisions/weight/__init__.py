"""The weight of the regularisation."""
