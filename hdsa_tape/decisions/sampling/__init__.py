"""Draws from the posterior itself, by Markov chains."""
