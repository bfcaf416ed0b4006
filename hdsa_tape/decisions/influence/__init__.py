"""What each sensor does to the estimate."""
