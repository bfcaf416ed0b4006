"""What a user hands over, and what can be asked of it before any analysis."""
