"""The loss ρ(r) of a scaled residual, with its derivatives, on arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array

_FREEDOM = 4.0  # Student's ν
_TAKES = '"pseudo_huber", "student" or a function of the scaled residual'


@dataclass(frozen=True, eq=False)
class Loss:
    """ρ, ρ′ and ρ″. The errors that it stands for have the density exp(−ρ(r)), up to a factor.

    `name` is "normal", "pseudo_huber", "student", or the formula of a user's own.
    """

    name: str
    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    has_kink: bool = False

    @cached_property
    def _density(self) -> tuple[Array, Array]:
        """Return points r = sinh u on an even grid of u, and the chance of each.

        A loss that levels off has no density, so its errors are taken as normal.
        """
        r = np.sinh(np.linspace(-14, 14, 56001))
        with np.errstate(all="ignore"):
            chances = np.nan_to_num(np.exp(self.value(np.zeros(1)) - self.value(r)))
        chances *= np.hypot(1, r)
        if max(chances[0], chances[-1]) > 1e-3:
            return NORMAL._density
        return r[chances > 0], chances[chances > 0] / chances.sum()

    @cached_property
    def expected_curvature(self) -> float:
        """The mean of ρ″ over its errors: 1 if normal, and (ν + 1)/(ν + 3) for Student's."""
        if self is NORMAL:
            return 1.0
        r, chances = self._density
        with np.errstate(all="ignore"):
            return float(np.nansum(chances * self.curvature(r)))

    @cached_property
    def factor(self) -> float:
        """ρ″(0) if ρ is far above r²/2 out to 2σ, or far below, as r² is; and else 1."""
        r = np.array([1e-3, 1.0, 2.0])
        ratios = (self.value(r) - self.value(0 * r)) / (r**2 / 2)
        if ratios.min() > 1.25 or ratios.max() < 0.6:
            return float(self.curvature(np.zeros(1))[0])
        return 1.0

    def quantile(self, shares: Array) -> Array:
        """Return the errors below which these shares of all lie."""
        r, chances = self._density
        return np.interp(shares, cumulative_trapezoid(chances, initial=0), r)


NORMAL = Loss("normal", lambda r: r**2 / 2, lambda r: r, np.ones_like)
PSEUDO_HUBER = Loss(
    "pseudo_huber",
    lambda r: r**2 / (1 + np.hypot(1, r)),  # √(1 + r²) − 1, without its cancellation
    lambda r: r / np.hypot(1, r),
    lambda r: np.hypot(1, r) ** -3,
)
STUDENT = Loss(
    "student",
    lambda r: (_FREEDOM + 1) / 2 * np.log1p(r**2 / _FREEDOM),
    lambda r: (_FREEDOM + 1) * r / (_FREEDOM + r**2),
    lambda r: (_FREEDOM + 1) * (_FREEDOM - r**2) / (_FREEDOM + r**2) ** 2,
)


def loss_from(what: str, given: object) -> Loss:
    """Return the loss that a user has named or written."""
    if given is None:
        return NORMAL
    for loss in (PSEUDO_HUBER, STUDENT):
        if isinstance(given, str) and given == loss.name:
            return loss
    if not callable(given) or validation.is_ufl(given):
        raise validation.refusal(what, _TAKES, given)
    loss = _written(what, validation.function(what, given, ["the scaled residual"]))
    r = np.linspace(-20, 20, 161)
    with np.errstate(all="ignore"):
        values = np.array([loss.value(r), loss.slope(r), loss.curvature(r)])
    if not np.isfinite(values).all():
        place = min(r[~np.isfinite(values).all(axis=0)], key=abs)
        raise InputError(
            f"{what} must have two finite derivatives, and {loss.name} has not at r = {place:g}."
        )
    at_zero = values[:, len(r) // 2]
    if at_zero[2] <= 0 or values[0].min() < at_zero[0]:
        raise InputError(
            f"{what} must be least at r = 0 and curve upwards there, as r**2 / 2 does, and "
            f'{loss.name} does not. For abs(r), take "pseudo_huber".'
        )
    return loss


def _written(what: str, function: Callable[..., Any]) -> Loss:
    """Translate a function of UFL, so that it can be differentiated and applied to arrays."""
    import firedrake as fd  # slow, and not needed for a loss by name
    import sympy
    import ufl

    from hdsa_tape.derivatives.equations.arithmetic import OPERATIONS
    from hdsa_tape.derivatives.equations.pointwise import Formula

    residual = fd.Constant(0.0)
    symbol = sympy.Symbol("r", real=True)
    logic = {
        ufl.classes.AndCondition: sympy.And,
        ufl.classes.OrCondition: sympy.Or,
        ufl.classes.NotCondition: sympy.Not,
        ufl.classes.EQ: sympy.Eq,
        ufl.classes.NE: sympy.Ne,
    }
    operations = OPERATIONS | logic

    def translated(e: Any) -> Any:
        if e is residual:
            return symbol
        if isinstance(e, ufl.classes.IntValue | ufl.classes.Zero):
            return sympy.Integer(int(e))
        if isinstance(e, ufl.classes.RealValue):
            return sympy.Float(float(e), 17)
        if type(e) not in operations:
            raise InputError(
                f"{what} may hold only its residual, plain numbers, and functions such as sqrt, ln "
                f"and conditional, but it holds a {type(e).__name__}. For anything else, write the "
                "misfit with Sensors.predict."
            )
        return operations[type(e)](*map(translated, e.ufl_operands))

    try:
        written = function(residual)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{what} must be written with UFL, as lambda r: sqrt(1 + r**2) is with Firedrake's "
            f"sqrt, but it raised {type(error).__name__}: {error}"
        ) from error
    if not isinstance(written, ufl.classes.Expr) or written.ufl_shape != ():
        remedy = "Use Firedrake's functions, and not those of math or NumPy."
        raise validation.refusal(f"The result of {what}", "a UFL scalar", written, remedy)
    expression = translated(written)
    formula = Formula(expression, [symbol])
    value, slope, curvature = (partial(_on_array, formula.derivative(*[0] * n)) for n in range(3))
    name = sympy.sstr(expression, full_prec=False)
    return Loss(name, value, slope, curvature, formula.has_kink)


def _on_array(derivative: tuple[Callable[..., Any], list[int]] | None, r: Array) -> Array:
    if derivative is None:
        return np.zeros_like(r)
    with np.errstate(all="ignore"):  # every branch of a conditional is evaluated
        return derivative[0](r) + np.zeros_like(r)
