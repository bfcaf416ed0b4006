"""The optimiser: a trust region with truncated conjugate gradients."""
