"""The weight of the regularisation.

The eigenvalues at one weight foretell the estimate at the others, exactly if the model is linear.
Without eigenpairs a short recurrence does so, for a decade or two. So a search needs few
inversions, and each starts close to its end.
"""
