"""The Curvature that rests on a sparse factor of the optimality system."""
