"""The Gaussians of z and θ, and the data, which several decisions share.

`variance` splits a variance by cause, with `causes` and `propagation`. `readings` gives the
readings that J fits, and their Jacobian. `twins` tests the variances, by inverting again with fresh
noise.

J lacks the normalising constants of the prior and the noise, which matter once θ is estimated too.
`dependence` finds the parameters on which they depend. `marginalize` adds the log determinant of
`volume` to J's profile. `sample_posterior` runs `chain`, which needs only a `FixedGaussian` of the
curvature: one linear map for the whole chain.
"""
