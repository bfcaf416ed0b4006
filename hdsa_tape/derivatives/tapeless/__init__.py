"""A model in NumPy, which brings its own derivatives in place of a tape."""
