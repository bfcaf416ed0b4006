"""Classical HDSA: a basis that holds all of H⁻¹B, so that no projection is needed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg.galerkin import galerkin_solve, solve_definite
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Operator, Space, identity

_FEW_UNKNOWNS = 100

_ILL_POSED = (
    "There is no regularisation, and the Hessian of J is singular or indefinite here, so the data "
    "do not fix the estimate. If J holds a regularisation, pass it as regularization=; if not, add "
    "one; and if the problem is well posed, invert first."
)
_INDEFINITE = (
    "Unprojected indices need a positive definite Hessian, and here it is not. Invert further, or "
    "use the projected indices, which allow for that."
)


def span_derivative(
    pencil: Pencil,
    mixed: Operator,
    parameters: Space,
    *,
    tolerance: float,
    limit: int,
    monitor: Callable[[float], None] = lambda excess: None,
) -> tuple[float, bool]:
    """Grow the pencil's basis until it holds H⁻¹B, with B applied by columns.

    Returns the estimated error of the columns, in the basis' metric, and whether they converged.
    """
    basis = pencil.basis
    space = pencil.basis.space
    error = 0.0
    converged = True
    try:
        if basis.dimension <= min(limit, max(_FEW_UNKNOWNS, 3 * parameters.size)):
            rows = identity(space, basis.free)
            # In blocks, so that a singular Hessian is refused before it is all computed.
            for start in range(0, basis.dimension, _FEW_UNKNOWNS):
                basis.extend(rows[:, start : start + _FEW_UNKNOWNS])
                solve_definite(pencil.hessian(), np.zeros((basis.size, 0)))
        if not basis.complete:
            if 2 * parameters.size > limit:
                raise AnalysisError(
                    f"Unprojected indices take several actions for each of {parameters.size} "
                    f"parameters, more than max_actions = {limit} allows. Give the fields a basis, "
                    "raise max_actions, or use a regularisation and the projected indices."
                )
            columns = [mixed(identity(parameters))] if parameters.size else []
            if not (pencil.regularized and columns):
                # B may lie in the range of a singular H, but a random vector does not.
                columns.append(space.random(1, seed=0) / basis.load_scales)
            _, errors, converged = galerkin_solve(
                pencil, np.hstack(columns), tolerance=tolerance, limit=limit, monitor=monitor
            )
            error = float(errors[: parameters.size].max(initial=0))
        # The update must not hide a direction that nothing else fixes.
        solve_definite(
            pencil.hessian() if pencil.regularized else basis.matrix, basis.matrix[:, :0]
        )
    except IndefiniteError:
        raise AnalysisError(_INDEFINITE if pencil.regularized else _ILL_POSED) from None
    if not (converged or pencil.regularized):
        raise AnalysisError(
            f"Solves with the Hessian of J did not converge in {limit} actions. {_ILL_POSED}"
        )
    return error, converged
