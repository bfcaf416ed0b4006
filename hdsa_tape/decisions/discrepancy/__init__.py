"""The error of the model.

Let u(z) be the predictions and d the data, both over σ, and F = du/dz at the estimate z*. The
misfit is ½ (u − d)ᵀW (u − d), and r = W (u − d). If the true predictions are u(z) + δ(z), with
δ = a + L (z − z*), the estimate moves to first order by

    Δz = −H⁻¹ (FᵀW a + Lᵀr).

Along that step the error grows by L Δz, so −H⁻¹FᵀW L Δz is added; its size is `second_order`. The
prior on δ is a Gaussian process, and each run of the better model measures δ at one z:

    cov(δ(z), δ(z′)) = [1 + α (z − z*)ᵀ FᵀF (z′ − z*)] C.

Sola, the code of the method's authors, has a Matérn covariance of z where this has FᵀF. With FᵀF
the error varies as the predictions do. That needs no length or unit of z, serves scalar controls
and problems without R, and gives no correction in a direction that the data do not see.

C is a Matérn covariance of smoothness 3/2 over place and time, within each quantity and experiment,
plus a part that is independent from reading to reading. `variation` is √α ‖u − ū‖, for the mean ū.

The modes of the spread start from the result's eigenpairs. They are exact if 256 more Hessian
actions suffice, and otherwise miss at most a tenth of the response to a random error. Without
eigenpairs, up to 256 leading modes are found, and draws of the rest until a variance is right to
4%.
"""
