"""The estimate with θ uncertain.

Each step inverts again, and takes the determinant of the Hessian at two points for each direction
of θ. Its curvature takes one more for each pair. Beyond 16 entries of θ, the gradient comes from up
to 64 runs, and the curvature is taken in the directions that matter most.
"""
