"""Newton's model or that of Gauss–Newton, by how well each foresaw the gain of a step.

Far from the minimiser the term Σ rᵢ ∇²rᵢ that Gauss–Newton drops is large and changes fast.
Newton's model then leads to where terms of a fit merge or die out.

So Gauss–Newton's is kept while each step gains over `FAR` of J. The verdict is always Newton's,
which can tell a saddle from a minimiser. A few unknowns start in this way, or with an R turn to it
at the first poor or concave step; with no Gauss–Newton Hessian, the eigenvalues of H count by their
magnitude. More unknowns turn to it when negative curvature misleads a step, or with a factor.
"""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Space
from hdsa_tape.objective.protocol import Linearization, hessian

FAR = 0.2
"""Of J: a step that gains more started far from the minimiser."""

_FAR_BETTER = 0.1  # the ratio of errors at which Newton's model is taken even at the boundary


def convex_is_better(
    space: Space, point: Linearization, memory: Record, step: Step, ratio: float
) -> bool:
    """Judge a step from a point, and count in `memory` the action that this may take."""
    was_convex = memory["convex"]
    gain = ratio * step.decrease
    if gain > FAR * abs(point.objective):
        return True
    if not np.isfinite(gain) or (gain <= 0 and not was_convex):
        return True
    if step.interior and not was_convex and abs(ratio - 1) < 0.1:
        return False
    other = point if was_convex else point.gauss_newton()
    p = step.vector
    slope = other.gradient + hessian(other, p[:, None])[:, 0] / 2
    memory["hessian_actions"] += 1
    errors = [abs(gain - step.decrease), abs(gain + space.inner(p, slope))]
    of_convex, of_newton = errors if was_convex else errors[::-1]
    return bool(of_newton >= of_convex * (1.0 if step.interior else _FAR_BETTER))
