"""Observations placed on a mesh and a time grid, and their taped misfit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, stop_annotating

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace, Indices, Ufl
from hdsa_tape.derivatives.tape.watch import watch
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.arguments import (
    TOLERANCE,
    default_deviations,
    foreign_rows,
    require_mesh,
    require_state,
    require_step,
    require_vector,
    rows_within,
    scalars,
    time_grids,
    vectors_in,
    weighted_quantities,
)
from hdsa_tape.observations.components import component_names
from hdsa_tape.observations.gathering import MisfitCall, gatherings
from hdsa_tape.observations.noise.correlation import Correlation
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.noise.statement import Statement
from hdsa_tape.observations.placement import Faults, Reading, place, steps_and_moments
from hdsa_tape.observations.table import AXES, Observations, fold, refuse_rows
from hdsa_tape.progress import Progress, say

MAX_ROWS = 1_000_000

_Interpolation = Callable[[FunctionSpace], fd.Function]


@dataclass(frozen=True, eq=False)
class Visit:
    """One call of `Sensors.misfit`, as the tape remembers it; or with `is_own`, of `predict`."""

    sensors: Sensors
    quantity: str
    experiment: str
    step: int
    reading: Reading | None
    is_own: bool = False


class Prediction(NamedTuple):
    """The readings of one call of `Sensors.predict`, on a cloud of points. `dx` sums over those."""

    modelled: Ufl
    observed: Ufl
    weight: Ufl


class Sensors:
    """Turns a table of measurements into the misfit of a model, on any number of ranks.

    A sensor need not report at every time. A problem whose model uses `misfit` shows its fit, and
    can advise where to measure next. Make it on all ranks of the mesh, with the same table.

    Parameters
    ----------
    observations
        The table, of up to a million rows. One that cannot be placed raises an InputError.
    mesh
        The mesh of the state.
    quantities
        The quantities that the model predicts, each with its increasing times, or None if steady.
        "velocity" is a vector if the table has its components, `velocity_x` and so on. Each is a
        reading of its own: it has its own line in the fit, a loss acts on it alone, and a
        `Correlation` does not tie it to the others. The options below take either kind of name.
    standard_deviation
        For each quantity, the σ of rows that state none.
    as_weights
        True if the σ only weigh the readings against each other, and are no noise levels; or the
        quantities of which that holds. J is the same, but they get no χ², and standard deviations
        come with a caveat.
    tolerance
        How far outside the mesh a sensor may lie, as a fraction of a cell. Raise it for sensors on
        a curved boundary.
    interpolate
        Allow readings between the times, and predict them linearly from the states on both sides.
        Then call `misfit` at every time, in order. Otherwise a reading must lie within 0.1% of a
        step from one of them.
    skip_outside
        Leave out the rows outside the mesh, as of a map that is larger than the model.
    correlation
        A `Correlation`, for maps or for loggers; or a matrix with ones on its diagonal, and a row
        for each of the table's. A dictionary gives one by quantity, where a matrix is over that
        quantity's rows. By default errors are independent. A matrix counts the rows before
        `skip_outside`. It is dense, so keep it to a few thousand readings.
    matrix_order
        That of a correlation matrix: "given" for the order of your own arrays or of your file's
        lines, or "table" for the table's sorted one. It must be stated if it makes a difference.
    loss
        The ρ that takes the place of r²/2, for a residual r in units of σ: "pseudo_huber",
        √(1 + r²) − 1; "student", 2.5 ln(1 + r²/4); a function of r, written with UFL; or a
        dictionary of those by quantity. With a `Correlation`, r is what the correlated part leaves.
        With a matrix, or a logger's `share=1`, r is whitened, so an outlier spreads to later rows.

    Attributes
    ----------
    observations : Observations
        The table.
    data : dict
        For each observed quantity, the Functions that hold its data: one for each experiment and
        time that has any, in order.
    """

    @stop_annotating()
    def __init__(
        self,
        observations: Observations,
        mesh: fd.MeshGeometry,
        quantities: Mapping[str, ArrayLike | None],
        *,
        standard_deviation: Mapping[str, float] | None = None,
        as_weights: bool | Collection[str] = False,
        tolerance: float = TOLERANCE,
        interpolate: bool = False,
        skip_outside: bool = False,
        correlation: Correlation | ArrayLike | Mapping[str, Correlation | ArrayLike] | None = None,
        matrix_order: str | None = None,
        loss: str | Callable[[Ufl], Ufl] | Mapping[str, str | Callable[[Ufl], Ufl]] | None = None,
    ) -> None:
        remedy = "Read a file with read_observations."
        validation.instance("observations", observations, Observations, "Observations", remedy)
        require_mesh(mesh)
        if tolerance is None:  # as in Firedrake
            tolerance = mesh.tolerance
        tolerance = validation.nonnegative("tolerance", tolerance)
        interpolate = validation.flag("interpolate", interpolate)
        skip_outside = validation.flag("skip_outside", skip_outside)
        if len(observations) > MAX_ROWS:
            raise InputError(
                f"{observations.source} has {len(observations):,} rows, and Sensors takes at most "
                f"{MAX_ROWS:,}. Thin or average them: read_observations has within= and every=."
            )
        grids = time_grids(quantities)
        names = list(grids)
        vectors = self._vectors = vectors_in(observations, names, mesh.geometric_dimension)
        self._times = {part: grids[name] for name in names for part in scalars([name], vectors)}
        self._defaults = default_deviations(standard_deviation, names, vectors)
        self._weighted = weighted_quantities(as_weights, names, vectors)
        refuse_rows(observations.source, foreign_rows(observations, mesh, list(self._times)))
        kept = np.ones(len(observations), dtype=bool)
        table = observations
        if skip_outside:
            kept = rows_within(observations, mesh, tolerance)
            table = observations[kept]
        statement = Statement.of(
            correlation, loss, self._times, observations, kept, matrix_order, vectors
        )
        self.observations = table
        self._mesh = mesh
        self._tolerance = tolerance
        self._interpolate = interpolate
        self._deviations = np.array(table.standard_deviation)
        self._experiments = sorted(set(table.experiment))
        self._readings: dict[str, dict[tuple[str, int], Reading]] = {}
        self._earlier: dict[tuple[MisfitCall, bool], fd.Function] = {}
        faults: Faults = []
        with Progress("Placing the sensors", delay=3.0) as bar:
            for number, (name, times) in enumerate(grids.items()):
                bar.update(number / len(grids), name)
                faults += self._place(scalars([name], vectors), times)
        refuse_rows(table.source, faults)
        self.data = {
            name: [reading.data for reading in readings.values()]
            for name, readings in self._readings.items()
        }
        steps, moments = steps_and_moments(table, self._times, interpolate)
        dimension = mesh.topological_dimension
        self._noise = Noise(table, self._deviations, statement, steps, moments, dimension)
        self._gatherings = gatherings(self._noise, table, steps, self._readings)
        for caution in self._noise.cautions():
            say(f"{table.source}: {caution}")

    def _place(self, names: list[str], times: Array | None) -> Faults:
        """Make the readings of a scalar, or of a vector's components."""
        table = self.observations
        rows = {name: np.flatnonzero(table.quantity == fold(name)) for name in names}
        rows = {name: found for name, found in rows.items() if len(found)}
        if not rows:
            return []
        deviations = [self._deviations_of(name, found) for name, found in rows.items()]
        readings, faults = place(
            table, np.concatenate([*rows.values()]), np.concatenate(deviations), self._mesh, times,
            interpolate=self._interpolate, tolerance=self._tolerance,
        )  # fmt: skip
        for name in rows:
            self._readings[name] = {k[1:]: one for k, one in readings.items() if k[0] == fold(name)}
        return faults

    def _deviations_of(self, name: str, rows: Indices) -> Array:
        if np.isnan(self._deviations[rows[0]]):
            default = self._defaults.get(name)
            if not default:
                raise InputError(
                    f"{self.observations.source} states no standard deviation for {fold(name)!r}, "
                    "and the problem has no positive default for it; add a column "
                    "standard_deviation"
                )
            self._deviations[rows] = default
        return self._deviations[rows]

    def misfit(
        self, quantity: str, state: Ufl, step: int | None = None, *, experiment: str | None = None
    ) -> AdjFloat:
        """Return ½ Σ ((u(xᵢ) − dᵢ)/σᵢ)² over the rows of one quantity at one time, taped.

        With `interpolate`, those are the rows since the time before. With a `loss` or a
        `correlation` it is the misfit that those state. Readings that are correlated across calls,
        as a logger's are, have one misfit between them: the last of their calls returns it, and the
        others return zero. So call it at every step in order, and add up all that it returns.
        Different factors on those calls are refused.

        Parameters
        ----------
        quantity
            One of the names in `quantities`.
        state
            The prediction u: a Function or UFL expression on the mesh. A vector's is a vector.
        step
            The index of the state's time among the quantity's times; None if it is steady.
        experiment
            The one that the state belongs to, if the table has several.
        """
        if parts := self._components(quantity, state, step):
            first, *others = (self.misfit(*part, step, experiment=experiment) for part in parts)
            return sum(others, first)
        self._require_call(quantity, state, step)
        if experiment is None and self._pooled:
            first, *others = (
                self.misfit(quantity, state, step, experiment=e) for e in self._pooled
            )
            return sum(others, first)
        call = MisfitCall(quantity, self._experiment(experiment), int(step or 0))
        at = _interpolation(state)
        reading, predictions = self._read(call, at, is_own=False)
        gathering = self._gatherings.get(call)
        misfit = AdjFloat(0.0)
        if gathering is not None:
            misfit = gathering.add(call, predictions)
        elif reading is not None:
            residual = reading.blended(predictions) - reading.data
            misfit = fd.assemble(0.5 * reading.weight * residual**2 * fd.dx)
        self._keep_for_next(call, at, is_own=False)
        visit = Visit(self, quantity, call.experiment, call.step, reading)
        mark = watch(visit, state, self._mesh, [misfit, *predictions] if predictions else [])
        if gathering is not None:
            gathering.follow(call, mark)
        return misfit

    def predict(
        self, quantity: str, state: Ufl, step: int | None = None, *, experiment: str | None = None
    ) -> Prediction | None:
        """Return the readings that `misfit` would compare, taped, for a misfit of your own.

        It takes the arguments of `misfit`, and knows of no `correlation` or `loss`. The result is
        `modelled, observed, weight`, or None if there is no reading at this step. They lie on a
        cloud of points, over which `dx` sums. The weight is 1/σ², and 0 at a sensor that is silent
        now. So the plain misfit is `assemble(weight * (modelled - observed)**2 / 2 * dx)`. For a
        vector all three are vectors, and that is the misfit of each component.
        """
        if parts := self._components(quantity, state, step):
            each = [self.predict(*part, step, experiment=experiment) for part in parts]
            if not any(each):
                return None
            columns = zip(*(one or (0.0, 0.0, 0.0) for one in each), strict=True)
            return Prediction(*map(fd.as_vector, columns))
        self._require_call(quantity, state, step)
        if experiment is None and len(self._experiments) > 1 and "" not in self._experiments:
            raise InputError(
                f"{self.observations.source} has several experiments, {self._experiments}: pass "
                "experiment= to predict"
            )
        call = MisfitCall(quantity, self._experiment(experiment), int(step or 0))
        at = _interpolation(state)
        reading, predictions = self._read(call, at, is_own=True)
        self._keep_for_next(call, at, is_own=True)
        visit = Visit(self, quantity, call.experiment, call.step, reading, is_own=True)
        if reading is None:
            watch(visit, state, self._mesh, [])
            return None
        # A Function of its own, which the user may change without harm to the next step.
        modelled = fd.Function(reading.data.function_space(), name=f"{quantity} modelled")
        modelled.interpolate(reading.blended(predictions))
        watch(visit, state, self._mesh, [modelled, *predictions])
        return Prediction(modelled, reading.observed(self.observations), reading.weight)

    def _components(self, quantity: str, state: Ufl, step: object) -> list[tuple[str, Ufl]]:
        """Return the name and the state of each component, or nothing for a scalar."""
        shape = getattr(state, "ufl_shape", ())
        if validation.text("quantity", quantity) in self._vectors:
            known = self._vectors[quantity]
            observed = max((i + 1 for i, n in enumerate(known) if n in self._readings), default=1)
            require_vector(quantity, state, observed)
            like = known[0]
        elif quantity in self._times and quantity not in self._readings and len(shape) == 1:
            like = quantity  # without readings, only the state shows that it is a vector
        else:
            return []
        require_step(quantity, step, self._times[like])
        names = component_names(quantity, min(state.ufl_shape[0], len(AXES)))
        if len(names) > len(self._vectors.get(quantity, ())):
            self._vectors[quantity] = names
        for name in names:
            self._times.setdefault(name, self._times[like])
            if like in self._defaults and like == quantity:
                self._defaults.setdefault(name, self._defaults[like])
        return [(name, state[i]) for i, name in enumerate(names)]

    def _require_call(self, quantity: str, state: Ufl, step: object) -> None:
        if validation.text("quantity", quantity) not in self._times:
            raise InputError(f"{quantity!r} is not among the quantities {list(self._times)}")
        require_step(quantity, step, self._times[quantity])
        require_state(quantity, state, self._mesh)

    def _reading(self, call: MisfitCall) -> Reading | None:
        return self._readings.get(call.quantity, {}).get((call.experiment, call.step))

    def _read(
        self, call: MisfitCall, at: _Interpolation, *, is_own: bool
    ) -> tuple[Reading | None, list[fd.Function]]:
        """Return a call's data, the state at their sensors, and the last state if it is needed."""
        reading = self._reading(call)
        if reading is None:
            return None, []
        predicted = at(reading.data.function_space())
        if reading.share is None:
            return reading, [predicted]
        earlier = self._earlier.pop((call, is_own), None)
        if earlier is None:
            raise InputError(
                f"{call.quantity!r} has readings between the steps {call.step - 1} and {call.step}"
                f", so call {'predict' if is_own else 'misfit'} for step {call.step - 1} first"
            )
        return reading, [predicted, earlier]

    def _keep_for_next(self, call: MisfitCall, at: _Interpolation, *, is_own: bool) -> None:
        following = MisfitCall(call.quantity, call.experiment, call.step + 1)
        reading = self._reading(following)
        if reading is not None and reading.share is not None:
            self._earlier[following, is_own] = at(reading.data.function_space())

    @cached_property
    def _pooled(self) -> list[str]:
        """The experiments that one state serves, for a model that does not tell them apart."""
        known = self._experiments
        if len(known) == 1 or "" in known:
            return []
        several = f"{self.observations.source} has several experiments, {known}"
        try:
            self.observations.replace(experiment="", station="")
        except InputError:  # they read one place at one time, so they cannot be one run
            raise InputError(f"{several}: pass experiment= to misfit") from None
        say(f"{several}. They are all compared with one state, unless misfit is given experiment=")
        return known

    def _experiment(self, given: object) -> str:
        known = self._experiments
        if given is not None and str(given) not in known:
            others = f"only {known}" if any(known) else "and no column experiment"
            raise InputError(f"{self.observations.source} has no experiment {given!r}, {others}")
        return known[0] if given is None else str(given)


def _interpolation(state: Ufl) -> _Interpolation:
    """Return the map from a cloud's space to the state on it, which tapes each only once."""
    return cache(lambda space: fd.assemble(fd.interpolate(state, space)))
