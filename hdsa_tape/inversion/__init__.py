"""The optimiser: a trust region with truncated conjugate gradients.

The norm of the region, and the step, depend on the problem. N is the mass matrix, and μ ≥ 0 keeps a
step within the region.

- If R is quadratic, or nearly, the norm is H_R, completed by H_M where it is singular. The step is
  truncated CG, preconditioned by H_R. Once a sparse factor pays, it is −(H + μH_R)⁻¹g.
- If R is far from quadratic, as total variation is, or H_R is indefinite or mostly zero, the norm
  is N. The step is −(H + μN)⁻¹g, preconditioned by H_R + μN.
- With no R the norm is N, and the step is truncated CG, preconditioned by N.
- In those last two cases, up to 24 unknowns take the diagonal of H as the norm, and exact steps
  from the whole Hessian.
- `norm="euclidean"` takes truncated CG on Newton's model alone, and makes no factor.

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
