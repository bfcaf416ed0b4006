"""A user's function of arrays, as a `Model`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from hdsa_tape.aliases import Norm
from hdsa_tape.derivatives.engines.taylor import Test
from hdsa_tape.derivatives.engines.user_norm import user_norm
from hdsa_tape.derivatives.tapeless import differences
from hdsa_tape.derivatives.tapeless.inputs import NamedArrays
from hdsa_tape.derivatives.tapeless.point import ArrayPoint, Stacking, Terms
from hdsa_tape.derivatives.tapeless.term import CheckedTerm, Term
from hdsa_tape.errors import HDSAError, InputError, SolveError
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.lone_failure import require_shared
from hdsa_tape.notes import Note
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Linearization, Run
from hdsa_tape.objective.series import Catalogue, constants, flattened, require_finite
from hdsa_tape.user_code import call_user

_NUMERICAL = (ArithmeticError, np.linalg.LinAlgError)


class ArrayModel:
    """See `Model`. Every rank calls `function(z, θ)`, with both as dictionaries by name.

    `bounds` gives the problem's present ones, and `tolerance` is that of a derivative.
    """

    engine = "arrays"

    def __init__(
        self,
        function: Callable[..., object],
        controls: NamedArrays,
        parameters: NamedArrays,
        bounds: Callable[[Space], Bounds | None],
        tolerance: float | None,
    ) -> None:
        self._function = function
        self._bounds = bounds
        self.tolerance = tolerance or differences.TOLERANCE
        self._stacking = Stacking(controls, parameters)
        self.controls = controls.space
        self.parameters = parameters.space
        self._current = within(bounds(self.controls), self.start())
        self._latest: ArrayPoint | None = None
        self._outline: tuple[bool, set[str]] | None = None
        self.catalogue = Catalogue((), {})
        try:
            first = self.at(self._current)
        except SolveError as error:
            raise InputError(f"The model fails at the first guess: {error}.") from error
        self.catalogue = first.terms.catalogue
        self.quantities = self.catalogue.names
        require_finite(self.catalogue, {key: Q.value for key, Q in first.terms.quantities.items()})
        self.has_gauss_newton = first.terms.misfit.gauss_newton is not None

    def _stacked(self, z: Array, theta: Array) -> Array:
        controls = self._stacking.controls
        parameters = self._stacking.parameters
        return np.concatenate([controls.whole(z), parameters.values + parameters.whole(theta)])

    def _run(self, x: Array) -> Terms:
        size = self.controls.size
        z = self._stacking.controls.by_name(x[:size])
        theta = self._stacking.parameters.by_name(x[size:])
        try:
            with np.errstate(all="ignore"):
                returned = call_user(self.controls.comm, self._function, z, theta)
        except HDSAError:
            raise
        except Exception as error:
            require_shared(error)
            # Once the model has run, the cause is the values, as for a root of a negative number.
            if self._outline is None and not isinstance(error, _NUMERICAL):
                raise
            raise SolveError(f"{type(error).__name__}: {error}") from error
        terms = _terms(returned, partial(CheckedTerm, controls=size, size=len(x)), size)
        self.catalogue.require_times(terms.catalogue, "in another run of the model")
        outline = terms.regularization is None, set(terms.quantities)
        if self._outline not in (None, outline):
            raise InputError("The model must return the same terms in every run.")
        self._outline = outline
        for term in terms.of_objective:
            term.require_finite()
        return terms

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> ArrayPoint:
        if theta is None:
            theta = np.zeros(self.parameters.local_size)
        known = self._latest
        if (
            known is None
            or self.controls.any(known.z != z)
            or self.controls.any(known.theta != theta)
        ):
            terms = self._run(self._stacked(z, theta))
            known = self._latest = ArrayPoint(self._stacking, z.copy(), theta.copy(), terms)
        return known

    def confirm(self, point: Linearization) -> bool:
        self._latest = point.run
        return True

    def typical(self) -> Array:
        controls = self._stacking.controls
        return self.controls.sizes(controls.owned(controls.typical(controls.whole(self._current))))

    def current(self) -> Array:
        return self._current.copy()

    def start(self) -> Array:
        controls = self._stacking.controls
        return controls.owned(controls.values).copy()

    def first_run(self) -> Run:
        return None

    def commit(self, point: Linearization) -> None:
        self._current = point.z.copy()

    def tests(self, point: Linearization) -> list[Test[Any]]:
        """Compare each derivative at a point with finite differences."""
        controls = self._stacking.controls
        parameters = self._stacking.parameters
        size = self.controls.size
        x = self._stacked(point.z, point.theta)
        sizes = np.concatenate([controls.typical(x[:size]), parameters.typical(x[size:])])
        inputs = dict(controls.slices)
        for name, rows in parameters.slices.items():
            inputs[name] = slice(size + rows.start, size + rows.stop)
        box = Bounds(np.full(len(x), -np.inf), np.full(len(x), np.inf))
        on_z = self._bounds(self.controls)
        if on_z is not None:
            box.lower[:size] = controls.whole(on_z.lower)
            box.upper[:size] = controls.whole(on_z.upper)
        return differences.compare(self._run, x, sizes, inputs, box)

    def verify(self, point: Linearization) -> None:
        for test in self.tests(point):
            if not test.remainders:
                raise InputError(
                    f"The {test.name} cannot be tested, as the model fails on one side of this "
                    "point. It must be smooth there; if z has bounds, pass them."
                )
            if not test.central <= self.tolerance:
                raise InputError(
                    f"The {test.name} is off by {test.central:.1e} against finite differences, "
                    f"where {self.tolerance:g} is allowed. Correct it. If the model is only that "
                    "accurate, tighten its solvers or pass tolerance=."
                )

    def assurance(self, point: Linearization, *, chosen: bool) -> list[Note]:
        text = (
            "The model gives its own derivatives. Near the estimate they agree with finite "
            f"differences to {self.tolerance:g}."
        )
        return [Note(text, code="differences")]

    def weight(self, norm: Norm) -> Operator:
        return user_norm(norm, self.controls)

    def only_in_regularization(self) -> set[str]:
        """Return the parameters that only R feels at the current estimate, or nothing."""
        terms = self.at(self._current).terms
        in_forecasts = self._felt([term.gradient for term in terms.quantities.values()])
        in_J = self._felt([slope for term in terms.of_objective for slope in _slopes(term)])
        outside_misfit = self._stacking.parameters.slices.keys() - self._felt(_slopes(terms.misfit))
        return outside_misfit - (in_forecasts - in_J)

    def _felt(self, slopes: list[Array]) -> set[str]:
        """Return the parameters in whose rows any of these derivatives is not zero."""
        of_theta = [slope[self.controls.size :] for slope in slopes]
        slices = self._stacking.parameters.slices
        return {name for name, rows in slices.items() if any(x[rows].any() for x in of_theta)}


def _slopes(term: CheckedTerm) -> list[Array]:
    """Return its gradient, and its Hessian's action on a random direction."""
    line = np.random.default_rng(0).standard_normal((len(term.gradient), 1))
    return [term.gradient, term.require_hessian()(line)[:, 0]]


def _terms(returned: object, checked: Callable[[object, str], CheckedTerm], size: int) -> Terms:
    if not (isinstance(returned, tuple | list) and len(returned) in (2, 3)):
        raise InputError(
            "The model must return the Terms of the misfit and of the regularisation, which may "
            "be None, and perhaps a dictionary of quantities."
        )
    misfit, penalty, *rest = returned
    named = rest[0] if rest else {}
    if not (isinstance(named, Mapping) and all(isinstance(name, str) and name for name in named)):
        raise InputError("The model's quantities must be a dictionary of Terms by name.")
    catalogue, scalars = flattened(named)
    require_finite(catalogue, scalars)
    for key, value in constants(catalogue, scalars, lambda _: False).items():
        scalars[key] = Term(value, np.zeros(size))
    return Terms(
        checked(misfit, "the misfit"),
        None if penalty is None else checked(penalty, "the regularisation"),
        {name: checked(term, f"the quantity {name!r}") for name, term in scalars.items()},
        catalogue,
    )
