"""The problems that come with hdsa-tape, one a module, on its public interface alone.

Generated data follow the options `seed` and `noise`, and are the same on any number of ranks.

In tracer, membrane, plume, glacier and aquifer, θᵢ = 1 is one standard deviation. Their parameters
that vary in space are piecewise linear, with a hat function at each knot. Knots count x fastest.
"""
