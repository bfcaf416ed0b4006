"""Observations placed on a mesh and a time grid, and their taped misfit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, stop_annotating

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace, Indices, Mask, Mesh, Ufl
from hdsa_tape.derivatives.equations.expressions import require_interpolable
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.watch import Watch, watch
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.correlation import Correlation
from hdsa_tape.observations.gathering import Gathering, MisfitCall
from hdsa_tape.observations.noise import Noise, Statement
from hdsa_tape.observations.placement import Faults, Reading, distinct, locate, place, steps_of
from hdsa_tape.observations.table import Observations, fold, refuse_rows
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

    modelled: fd.Function
    observed: Ufl
    weight: fd.Function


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
        Then call `misfit` at every time, in order.
    skip_outside
        Leave out the rows outside the mesh, as of a map that is larger than the model.
    correlation
        A `Correlation`, for maps or for loggers; or a matrix with ones on its diagonal, and a row
        for each of the table's, in the table's own sorted order. A dictionary gives one by
        quantity, where a matrix is over that quantity's rows. By default errors are independent.
    loss
        The ρ that takes the place of r²/2, for a residual r in units of σ: "pseudo_huber",
        √(1 + r²) − 1; "student", 2.5 ln(1 + r²/4); a function of r, written with UFL; or a
        dictionary of those by quantity. With a `Correlation`, r is what the correlated part leaves.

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
        tolerance: float = 1e-4,
        interpolate: bool = False,
        skip_outside: bool = False,
        correlation: Correlation | ArrayLike | Mapping[str, Correlation | ArrayLike] | None = None,
        loss: str | Callable[[Ufl], Ufl] | Mapping[str, str | Callable[[Ufl], Ufl]] | None = None,
    ) -> None:
        remedy = "Read a file with read_observations."
        validation.instance("observations", observations, Observations, "Observations", remedy)
        _require_mesh(mesh)
        if tolerance is None:  # as in Firedrake
            tolerance = mesh.tolerance
        tolerance = validation.nonnegative("tolerance", tolerance)
        interpolate = validation.flag("interpolate", interpolate)
        skip_outside = validation.flag("skip_outside", skip_outside)
        if len(observations) > MAX_ROWS:
            raise InputError(
                f"{observations.source} has {len(observations):,} rows, and Sensors takes at most "
                f"{MAX_ROWS:,}. Thin or average them."
            )
        self._times = _time_grids(quantities)
        names = list(self._times)
        self._defaults = _defaults(standard_deviation, names)
        self._weighted = _weighted(as_weights, names)
        refuse_rows(observations.source, foreign_rows(observations, mesh, names))
        kept = np.ones(len(observations), dtype=bool)
        table = observations
        if skip_outside:
            kept = _within(observations, mesh, tolerance)
            table = observations[kept]
        statement = Statement.of(correlation, loss, self._times, observations, kept)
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
            for number, (name, times) in enumerate(self._times.items()):
                rows = np.flatnonzero(table.quantity == fold(name))
                bar.update(number / len(self._times), f"{len(rows):,} rows of {name}")
                if len(rows):
                    self._readings[name], found = place(
                        table, rows, self._deviations_of(name, rows), mesh, times,
                        interpolate=interpolate, tolerance=tolerance,
                    )  # fmt: skip
                    faults += found
        refuse_rows(table.source, faults)
        self.data = {
            name: [reading.data for reading in readings.values()]
            for name, readings in self._readings.items()
        }
        self._gatherings: dict[MisfitCall, Gathering] = {}
        self._noise = self._place_noise(statement)

    def _place_noise(self, statement: Statement) -> Noise:
        """Make the Noise, and find the calls of `misfit` that each of its parts waits for."""
        table = self.observations
        steps = np.zeros(len(table), dtype=int)
        moments = np.zeros(len(table))
        for name in self._readings:
            if (times := self._times[name]) is not None:
                rows = np.flatnonzero(table.quantity == fold(name))
                steps[rows], shares, _ = steps_of(
                    table, rows, times, self._interpolate, not self._interpolate
                )
                moments[rows] = np.where(shares == 1, times[steps[rows]], table.time[rows])
        dimension = self._mesh.topological_dimension
        noise = Noise(table, self._deviations, statement, steps, moments, dimension)
        names = {fold(name): name for name in self._times}
        for part in noise.stated_parts:
            labels = (
                column[part.rows].tolist() for column in (table.quantity, table.experiment, steps)
            )
            calls = [MisfitCall(names[q], e, step) for q, e, step in set(zip(*labels, strict=True))]
            readings = {c: self._readings[c.quantity][c.experiment, c.step] for c in calls}
            self._gatherings |= dict.fromkeys(calls, Gathering(part, readings))
        for caution in noise.cautions():
            say(f"{table.source}: {caution}")
        return noise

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

        Parameters
        ----------
        quantity
            One of the names in `quantities`.
        state
            The prediction u: a scalar Function or UFL expression on the mesh.
        step
            The index of the state's time among the quantity's times; None if it is steady.
        experiment
            The one that the state belongs to, if the table has several.
        """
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
            residual = _blended(reading, predictions) - reading.data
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
        now. So the plain misfit is `assemble(weight * (modelled - observed)**2 / 2 * dx)`.
        """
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
        modelled.interpolate(_blended(reading, predictions))
        watch(visit, state, self._mesh, [modelled, *predictions])
        return Prediction(modelled, self._observed(reading), reading.weight)

    def _observed(self, reading: Reading) -> Ufl:
        """Return the data. A silent sensor takes another's, as 0 · ln 0 would not be 0."""
        rows = np.concatenate(self._mesh.comm.allgather(reading.rows))
        if (rows >= 0).all():
            return reading.data
        other = fd.Constant(self.observations.value[rows.max()])
        return fd.conditional(reading.weight > 0, reading.data, other)

    def _require_call(self, quantity: str, state: Ufl, step: object) -> None:
        if validation.text("quantity", quantity) not in self._times:
            raise InputError(f"{quantity!r} is not among the quantities {list(self._times)}")
        _require_step(quantity, step, self._times[quantity])
        _require_state(quantity, state, self._mesh)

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


@dataclass(frozen=True)
class Network:
    """What the layers above need to know of some Sensors.

    `deviations` has the σ of each row. Those of the `weighted` quantities are no noise levels.
    `noise` has all that is stated of the errors, also where they are independent and normal.
    """

    mesh: Mesh
    times: Mapping[str, Array | None]
    interpolate: bool
    tolerance: float
    deviations: Array
    defaults: Mapping[str, float]
    weighted: frozenset[str]
    noise: Noise

    @classmethod
    def of(cls, s: Sensors) -> Network:
        return cls(
            s._mesh,
            s._times,
            s._interpolate,
            s._tolerance,
            s._deviations,
            s._defaults,
            s._weighted,
            s._noise,
        )


def sensor_watches(program: Program) -> list[Watch]:
    """Return the marks of Sensors, but for those of a `predict` that serves only a forecast."""
    in_J = (cast(Visit, watch.tag) for watch in program.misfits())
    own = {(visit.sensors, visit.quantity) for visit in in_J if visit.is_own}
    for sensors, quantity in own:
        if any(call.quantity == quantity for call in sensors._gatherings):
            raise InputError(
                f"J holds what predict gives for {quantity!r}, which knows nothing of its "
                "correlation or loss. Use misfit, or state neither for that quantity."
            )
    visits = {watch: cast(Visit, watch.tag) for watch in program.watches}
    return [w for w, v in visits.items() if not v.is_own or (v.sensors, v.quantity) in own]


def _interpolation(state: Ufl) -> _Interpolation:
    """Return the map from a cloud's space to the state on it, which tapes each only once."""
    return cache(lambda space: fd.assemble(fd.interpolate(state, space)))


def _blended(reading: Reading, predictions: list[fd.Function]) -> Ufl:
    """Return the prediction at each reading's own time."""
    if reading.share is None:
        return predictions[0]
    now, earlier = predictions
    return earlier + reading.share * (now - earlier)


def _weighted(given: Any, quantities: list[str]) -> frozenset[str]:
    """Return the quantities that `as_weights` means, as a table names them."""
    if isinstance(given, str):
        names = [given]
    elif validation.is_listed(given):
        names = list(given)
    else:
        names = quantities if validation.flag("as_weights", given) else []
    if not all(isinstance(name, str) and name in quantities for name in names):
        raise validation.refusal("as_weights", f"True, False or some of {quantities}", given)
    return frozenset(map(fold, names))


def _defaults(given: object, quantities: list[str]) -> dict[str, float]:
    """Return the σ by quantity. Further names do no harm, so several Sensors can share them."""
    named = validation.by_name("standard_deviation", given)
    defaults = {}
    for name in quantities:
        deviation = named.get(name)
        if isinstance(deviation, np.ndarray) and deviation.size == 1:
            deviation = deviation.reshape(())
        # NaN says that there is none, as it does in a table.
        if deviation is None or (isinstance(deviation, float) and np.isnan(deviation)):
            continue
        defaults[name] = validation.nonnegative(f"standard_deviation[{name!r}]", deviation)
    return defaults


def _require_mesh(mesh: object) -> None:
    remedy = ""
    if isinstance(mesh, fd.functionspaceimpl.WithGeometry):
        remedy = "Give its mesh()."
    elif isinstance(mesh, ufl.MeshSequence):
        remedy = "That of a mixed space is one for each part: give space.sub(0).mesh()."
    given = validation.instance("mesh", mesh, fd.MeshGeometry, "a Firedrake mesh", remedy)
    if not given.topological_dimension:
        raise InputError("mesh must be that of the state, and not a VertexOnlyMesh of the sensors.")


def _require_step(quantity: str, step: object, times: Array | None) -> None:
    if times is None:
        if step is not None:
            raise InputError(f"{quantity!r} is steady, so its misfit takes no step")
        return
    step = validation.counted(step)
    if not validation.is_whole(step, 0, len(times) - 1):
        raise InputError(
            f"{quantity!r} needs a step from 0 to {len(times) - 1}, not {validation.shown(step)}"
        )


def _require_state(quantity: str, state: Ufl, mesh: Mesh) -> None:
    what = f"The state for {quantity!r}"
    validation.instance(what, state, ufl.classes.Expr, "a Function or a UFL expression")
    if state.ufl_shape != ():
        raise InputError(f"{what} must be scalar; pass one component")
    require_interpolable(what, state, mesh, from_others=False)


def _within(table: Observations, mesh: Mesh, tolerance: float) -> Mask:
    first, sensor = distinct(*table.coordinates.T)
    inside = locate(mesh, table.coordinates[first], tolerance)[2][sensor]
    if not inside.any():
        raise InputError(f"all of {table.source} lies outside the mesh; check the axes and units")
    if not inside.all():
        say(f"{table.source}: {np.sum(~inside):,} rows lie outside the mesh, and are left out")
    return inside


def _time_grids(quantities: Any) -> dict[str, Array | None]:
    if not hasattr(type(quantities), "items") or not validation.by_name("quantities", quantities):
        takes = 'a dictionary of times by name, such as {"head": None} for a steady quantity'
        raise validation.refusal("quantities", takes, quantities)
    return {name: _time_grid(name, times) for name, times in quantities.items()}


def _time_grid(name: str, times: ArrayLike | None) -> Array | None:
    if times is None:
        return None
    what = f"The times of {name!r}"
    takes = "a finite, increasing sequence, or None if it is steady"
    grid = validation.numbers(what, times, takes)
    if grid.ndim != 1 or not grid.size or (np.diff(grid) <= 0).any():
        raise validation.refusal(what, takes, times)
    return grid


def foreign_rows(
    table: Observations, mesh: fd.MeshGeometry, names: list[str]
) -> Iterator[tuple[int, str]]:
    """Yield the first row of each quantity that is not among the names."""
    found = table.coordinates.shape[1]
    needed = mesh.geometric_dimension
    if found != needed:
        raise InputError(
            f"{table.source} has {found} coordinate columns, but the mesh needs {needed}: "
            + ", ".join("xyz"[:needed])
        )
    known = set(map(fold, names))
    if len(known) < len(names):
        raise InputError(f"the quantities {names} must differ by more than case and spacing")
    unknown = set(table.quantities) - known
    if not unknown:
        return
    expected = " or ".join(map(repr, names))
    for name, row in sorted(zip(table.quantity, table.row, strict=True)):
        if name in unknown:
            unknown.remove(name)
            yield row, f"the problem has no quantity {name!r}, only {expected}"
