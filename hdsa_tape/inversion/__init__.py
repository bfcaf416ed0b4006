"""The optimiser: a trust region with truncated conjugate gradients.

The norm of the region, and the step, depend on the problem. With N the mass matrix:

    R is quadratic, or nearly      H_R, completed by H_M where it is singular. Truncated CG,
                                   preconditioned by H_R; or −(H + μH_R)⁻¹g once a factor pays.
    R is far from quadratic, or    N, and −(H + μN)⁻¹g, preconditioned by H_R + μN. So it is under
    H_R indefinite or mostly zero  total variation.
    no R                           N, and truncated CG, preconditioned by N
    either, up to 24 unknowns      the diagonal of H, and exact steps from the whole Hessian
    norm="euclidean"               I, and truncated CG on Newton's model alone, with no factor

A rejected trial counts as an iteration, and the next reuses its Hessian actions. The first
iteration alone shrinks the region until a step succeeds. A trial that gains under a quarter of what
a factor's step promised gets up to three second-order corrections, at a run of the model each.

Near the minimiser the decrease of J is lost in rounding, so it is taken from the gradients by the
trapezoidal rule. The size of ‖g‖₂ depends on the units, so the verdict does not rest on it alone:

- A small gradient counts only if Newton's step gains next to nothing of J, or moves no field by a
  noticeable share of its size.
- If rounding keeps ‖g‖₂ above the tolerance although that step is negligible, it has converged, and
  its message gives the norm that it reached.
- With a few unknowns, `flatness` probes each direction in which H is nearly singular.
- If it stops for any other reason than `max_iterations`, it warns.
"""
