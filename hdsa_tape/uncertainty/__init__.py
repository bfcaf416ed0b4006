"""The Gaussians of z and θ, and the data, which several decisions share."""
