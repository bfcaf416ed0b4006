"""The Curvature that keeps a Krylov basis with its products, and grows it as questions come."""
