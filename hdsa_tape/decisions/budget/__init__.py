"""The uncertainty budget, and what to measure next."""
