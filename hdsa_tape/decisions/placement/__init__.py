"""Where and when to measure next."""
