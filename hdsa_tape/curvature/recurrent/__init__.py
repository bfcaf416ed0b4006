"""What the kinds of Curvature without a basis share. All of it needs only solves."""
