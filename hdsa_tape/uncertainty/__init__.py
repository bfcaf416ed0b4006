"""What the indices mean for forecasts, for the spread of the estimate, and for measuring."""
