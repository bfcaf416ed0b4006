"""Draws from the posterior itself, by Markov chains.

Each chain starts from a re-inversion with fresh noise, and moves as `uncertainty/chain.py` has it.
Its first 60 paths tune the step, and are left out. Nonlinear solves start from the estimate's
solutions, so that J does not depend on the path. A path on which a solve fails is rejected.

An effective sample of a normal posterior takes a few runs. With the capped eigensolver it takes
more, as the chains' Gaussian is then the prior beyond the kept eigenpairs.
"""
