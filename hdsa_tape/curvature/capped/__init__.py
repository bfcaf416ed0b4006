"""The kind of Curvature that keeps a few eigenpairs, and runs short recurrences beyond them.

Of its 400 Lanczos vectors it keeps up to 200 converged Ritz vectors, with their products. The steps
of a recurrence grow as the root of the largest λ that is not kept, so a larger `max_actions` buys
time with memory. A solve that would take over 5,000 steps is refused.

    H⁻¹b                   conjugate gradients, to 1e-9
    P H⁻¹b                 Lanczos's f(A)b in one pass, also where H is indefinite, to about 0.3% of
                           its norm. A few percent if single modes at λ_min make up much of it, and
                           the stated error can then be too small.
    the rank               Lanczos quadrature from 4 loads, to about √(rank/2)
    variances, the gain    the kept pairs, and 128 samples of the rest that are corrected by their
                           error in the prior's variance: 12.5% of a variance at most
    the evidence           quadrature from 32 loads
    the negative λ         Davidson's method, to 1e-8

Memory grows with neither the rank nor the steps. Eight running columns take about 420 vectors more,
and a posterior 384. A basis takes 1,200 while it is built, and another Hessian builds its own: that
of Gauss–Newton, the joint one in z and θ, or one with a much different update.

It saves memory, and not always time. `posterior`, `budget` and `place_sensors` each take a hundred
or more recurrences, which is several times the actions of a whole basis.
"""
