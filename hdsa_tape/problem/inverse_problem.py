"""What a user hands over: a taped objective, its regularisation, and the parameters θ."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from hashlib import sha256
from typing import Any, Never, cast

import firedrake as fd
from firedrake.adjoint import EnsembleReducedFunctional
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, Control, OverloadedType, ReducedFunctional

from hdsa_tape import validation
from hdsa_tape.aliases import Comm, Covariances, Estimate, Region, Texts, Value
from hdsa_tape.derivatives.engines.choice import ENGINES
from hdsa_tape.derivatives.engines.ensemble import members_of
from hdsa_tape.derivatives.tape.model_function import ModelFunction
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.reduced_functional import experiments_of, plain_functional
from hdsa_tape.derivatives.tapeless.inputs import NamedArrays, numbers_of
from hdsa_tape.derivatives.tapeless.model import ArrayModel
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Space
from hdsa_tape.objective.protocol import Model
from hdsa_tape.objective.series import constants, flattened, require_finite, require_unconverted
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.network import sensor_watches
from hdsa_tape.observations.placement import Reading
from hdsa_tape.observations.sensors import Visit
from hdsa_tape.observations.systems import checked_system, length_unit, system_text
from hdsa_tape.observations.table import Observations
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.covariance import covariance_of, require_deviation
from hdsa_tape.problem.imposed_budget import budget_in_force
from hdsa_tape.problem.internals import Internals
from hdsa_tape.problem.minimization import Optimizer
from hdsa_tape.problem.parameter import Parameter
from hdsa_tape.problem.pieces import pieces_of
from hdsa_tape.progress import reported
from hdsa_tape.ranks import on_each
from hdsa_tape.upstream import note_versions

_NO_DATA = "The influence of data is not offered for experiments on an Ensemble: leave out data=."


def _parameters(given: object) -> dict[str, Parameter]:
    parameters = validation.by_name("parameters", given)
    for name, value in parameters.items():
        control = value.control if isinstance(value, Parameter) else value
        if not isinstance(control, Control):
            raise InputError(
                f"the parameter {name!r} must be Control(x) or Parameter(Control(x), ...), "
                f"not a bare {type(control).__name__}, unless the problem is made by from_function"
            )
    return {name: p if isinstance(p, Parameter) else Parameter(p) for name, p in parameters.items()}


def _array_parameters(given: object, controls: Mapping[str, object]) -> dict[str, Parameter]:
    parameters = {}
    for name, value in validation.by_name("parameters", given).items():
        if name in controls:
            raise InputError(f"{name!r} names both a control and a parameter")
        if not isinstance(value, Parameter):
            value = Parameter(numbers_of(name, value))
        if value.basis is not None:
            raise InputError(f"{name!r} has a basis; without a tape, pass its coefficients")
        parameters[name] = value
    return parameters


def _deviations(given: object, parameters: Mapping[str, Parameter | Value]) -> dict[str, Any]:
    """Return the problem's deviations together with those that its Parameters state."""
    deviations = validation.by_name("deviations", given)
    for name, deviation in deviations.items():
        if name not in parameters:
            raise InputError(
                f"deviations names {name!r}, which is not a parameter. "
                f"The parameters are {list(parameters)}."
            )
        require_deviation(f"deviations[{name!r}]", deviation)
    for name, parameter in parameters.items():
        if not isinstance(parameter, Parameter) or parameter.deviation is None:
            continue
        if name in deviations:
            raise InputError(f"The uncertainty of {name!r} is given twice; give it once.")
        deviations[name] = parameter.deviation
    return deviations


def checked_data(given: object) -> dict[str, Any]:
    """Return a problem's `data`, or refuse what no tape can hold."""
    data = validation.by_name("data", given)
    for quantity, held in data.items():
        if not isinstance(held, list | tuple):
            held = [held]
        for datum in held:
            if not isinstance(datum, OverloadedType):
                takes = "the taped Functions or AdjFloats that J uses"
                raise validation.refusal(f"data[{quantity!r}]", takes, datum)
    return data


def _observations(given: object) -> Observations | None:
    remedy = "Read a file with read_observations."
    check = validation.instance
    return validation.optional(check, "observations", given, Observations, "Observations", remedy)


def _optimizer(given: object) -> Optimizer | None:
    return validation.optional(validation.function, "optimizer", given, ["a Minimization"])


def _refuse_keywords(unknown: Mapping[str, object]) -> None:
    returned = {name: x for name, x in unknown.items() if name in ("regularization", "quantities")}
    validation.no_keywords("from_function", returned, "the model returns that")
    validation.no_keywords("from_function", unknown, "help(InverseProblem) lists them")


def _crs(given: Any) -> str | None:
    return None if given is None else system_text(checked_system("crs", given))


def _bare(given: Control | Value) -> Value:
    return given.control if isinstance(given, Control) else given


def _require_taped(what: str, scalar: object) -> None:
    if not isinstance(scalar, AdjFloat):
        raise InputError(
            f"{what} must be a taped scalar, such as assemble returns while annotating, "
            f"not a {type(scalar).__name__}"
        )


def taped_quantities(given: object) -> dict[str, Any]:
    """Return quantities of interest by name, or refuse what is no taped scalar or series."""
    quantities = validation.by_name("quantities", given)
    catalogue, scalars = flattened(quantities)
    require_unconverted(quantities)
    require_finite(catalogue, scalars)
    plain = constants(catalogue, scalars, lambda Q: isinstance(Q, AdjFloat))
    for key, scalar in scalars.items():
        if key not in plain:
            _require_taped(f"the quantity {key!r}", scalar)
    return quantities


def _require_shared(members: Comm, observations: Observations | None, data: object) -> None:
    tables = members.allgather(sha256(pickle.dumps(observations)).digest())
    if len(set(tables)) > 1:
        raise InputError("observations= must be the whole table, the same on every member")
    if any(members.allgather(bool(data))):
        raise InputError(_NO_DATA)


class InverseProblem:
    """The problem of minimising J(z, θ) = M(z, θ) + R(z, θ) over z, as a tape recorded it.

    The tape is read and checked here; one that cannot give a right answer raises an HDSAError.
    `from_function` makes the tape itself, and can check it better. `from_arrays` needs none.

    Only `invert` changes the tape: it moves the controls on it to the estimate, and leaves your
    Functions alone. If another optimiser has run, the tape must still give the J of your run. If
    that run's start is gone too, the result warns that it was checked on the last values.

    Parameters
    ----------
    functional
        The ReducedFunctional of J. Its controls are z. With an EnsembleReducedFunctional, J is the
        sum over the members, which share z and θ. Its `scale` and `derivative_components` count,
        and its callbacks are not called. A checkpoint schedule on its tape is not followed, but
        sends the values to disk.
    regularization
        The taped scalar R that was added into J, or None; on an Ensemble, into this member's J.
        It counts as it enters J: if J = M + γR, passing R means γR. It may depend on θ, and hold
        solves. If J is one `assemble`, assemble R once more, and its terms are found in J.
    parameters
        θ by name: a `Control` or a `Parameter` of anything else on the tape. J or one of the
        `quantities` must depend on each.
    quantities
        Taped scalars of interest, by name, to be forecast. A series is `{time: scalar}` with
        ascending numbers or dates, or a list. It may start with a plain number, which is taken as
        exact; that of `from_function` may start with several. `labels` and `units` describe its
        times under the name "time".
    observations
        The point data that J holds, to be stored with results. By default, those of its Sensors.
    data
        By quantity, the taped Functions or AdjFloats that hold the data, for their influence. By
        default, those of its Sensors.
    deviations
        By name, how uncertain each parameter is: a standard deviation, or a `Matern` for a field.
        They set the ranking, and decisions take them by default.
    covariance
        Σ of correlated parameters, in place of their deviations: one for all parameters, or by name
        or tuple of names. Each is a matrix, or an object with `apply`, `root` and `diagonal`.
    optimizer
        A function of a `Minimization` that returns the minimiser. `invert` and the decisions then
        use it, except for the noisy re-inversions of `posterior` and `sample_posterior`.
    memory_budget
        The most that the tape, its matrices, the factors and the eigensolver's basis may take on a
        rank, in bytes or as "2GB". The default is half of the free memory.
    bounds
        (lower, upper) on z: each a number, a Function, an expression, an array or None; or, for a
        vector or a mixed field, a tuple of those by component. For several controls, one pair for
        all, a list of pairs, or a dictionary of pairs by name. Equal bounds fix a value.
    region
        Where the estimate is of interest: a UFL condition such as `x < 50`, a weight that is zero
        elsewhere, or the ids of subdomains. It sets where effects are measured and maps open.
    labels, units
        What to call the controls in sentences, and their units: text for one control, a list for
        several, or a dictionary by the name of any control, parameter or quantity. `units` may
        also name the quantities of `observations=`, whose units are otherwise those of their file.
    mesh_unit
        The unit of the coordinates, such as "m", for lengths in sentences and the axes of maps.
        By default it is the one that the observations were read in, or else that of `crs`.
    crs
        The mesh's coordinate system, for exported maps: anything that pyproj takes, such as
        "EPSG:3031". By default it is that of the observations. If the mesh is not in its unit, as
        one in km is not, give `mesh_unit` too, here or to `read_observations`.

    Attributes
    ----------
    comm
        The communicator of the mesh.
    """

    bounds: Any = None
    region: Region = None
    labels: Texts = None
    units: Texts = None
    mesh_unit: str | None = None
    crs: str | None = None
    covariance: Covariances = None
    optimizer: Optimizer | None = None

    @interrupts_held()
    @reported("Reading the tape")
    def __init__(
        self,
        functional: ReducedFunctional,
        regularization: AdjFloat | None = None,
        parameters: Mapping[str, Control | Parameter] | None = None,
        *,
        quantities: Mapping[str, Any] | None = None,
        observations: Observations | None = None,
        data: Mapping[str, Value] | None = None,
        deviations: Mapping[str, ArrayLike] | None = None,
        covariance: Covariances = None,
        optimizer: Optimizer | None = None,
        memory_budget: float | str | None = None,
        bounds: tuple[Value, Value] | Sequence[Any] | None = None,
        region: Region = None,
        labels: Texts = None,
        units: Texts = None,
        mesh_unit: str | None = None,
        crs: Any = None,
    ) -> None:
        self.mesh_unit = validation.optional(validation.text, "mesh_unit", mesh_unit)
        self.crs = _crs(crs)
        self.bounds = bounds
        self.region = region
        self.labels = labels
        self.units = units
        own = plain_functional(functional)
        experiments = experiments_of(functional)
        self.functional = own if experiments is None else functional
        self.regularization = regularization
        if regularization is not None:
            _require_taped("the regularization", regularization)
        self.parameters = _parameters(parameters)
        self.quantities = validation.by_name("quantities", quantities)
        self.observations = _observations(observations)
        self.data = checked_data(data)
        self.deviations = _deviations(deviations, self.parameters)
        self.covariance = covariance
        self.optimizer = _optimizer(optimizer)
        self.memory_budget = budget_in_force(memory_budget)
        self._internals = Internals(experiments)
        if experiments is not None:
            _require_shared(experiments.ensemble_comm, observations, self.data)
        on_each(self._internals.members, partial(program_of, self, check=self._check_against))
        model_of(self)
        self._find_sensors()
        self._find_places()

    def _find_places(self) -> None:
        """Take `mesh_unit` and `crs` from the observations, unless they were given."""
        tables = [self.observations, *(found.observations for found in self._internals.sensors)]
        read = Conventions().with_places_of(*(t._conventions for t in tables if t is not None))
        if self.crs is None or read.mesh_crs in (None, self.crs):
            self.mesh_unit = self.mesh_unit or read.mesh_unit
        if self.mesh_unit is None and self.crs is not None:
            self.mesh_unit = length_unit(checked_system("crs", self.crs))
        self.crs = self.crs or (read.mesh_crs if self.mesh_unit else read.crs)

    def _check_against(self, controls: Space, parameters: Space) -> None:
        """Refuse texts, bounds, a region or a Σ that do not fit the model, before any long work."""
        self.comm: Comm = controls.comm
        self._read_texts(list(controls.parts))
        bounds_of(self, controls)
        if self.region is not None:
            pieces_of(self, controls)
        covariance_of(self, parameters)

    def _read_texts(self, controls: list[str]) -> None:
        texts = self._internals.texts
        for key, given in (("label", self.labels), ("unit", self.units)):
            listed = [given] if isinstance(given, str) else given
            if listed is None or (isinstance(listed, list | tuple) and not listed):
                listed = {}
            if isinstance(listed, list | tuple) and len(listed) == len(controls):
                listed = dict(zip(controls, listed, strict=True))
            if not isinstance(listed, Mapping):
                takes = f"text for each control of {controls}, or by name"
                raise validation.refusal(f"{key}s=", takes, given)
            quantities = list(self.quantities)
            if key == "unit" and self.observations is not None:
                quantities += self.observations.quantities
            for name, text in listed.items():
                inputs = [*controls, *self.parameters]
                if name not in (*inputs, *quantities, "time"):
                    raise InputError(
                        f"{key}s= names {name!r}, but the inputs are {inputs}, and the quantities "
                        f"{quantities}"
                    )
                validation.optional(validation.text, f"The {key} of {name!r}", text)
                kind = "quantity"
                if name in controls:
                    kind = "control"
                elif name in self.parameters:
                    kind = "parameter"
                elif name not in quantities:
                    kind = "time"
                texts.setdefault((kind, name), {})[key] = text or ""
            for name, parameter in self.parameters.items():
                if getattr(parameter, key):
                    texts.setdefault(("parameter", name), {})[key] = getattr(parameter, key)

    def _find_sensors(self) -> None:
        """Take `observations` and `data` from the model's Sensors, unless they were given."""
        visits = [cast(Visit, watch.tag) for watch in sensor_watches(program_of(self))]
        found = self._internals.sensors = list(dict.fromkeys(visit.sensors for visit in visits))
        if self._internals.experiments is not None:
            return
        if self.observations is None and len(found) == 1:
            self.observations = found[0].observations
        if not self.data:
            used = (cast(Visit, watch.tag) for watch in program_of(self).misfits())
            for reading, quantity in {visit.reading: visit.quantity for visit in used}.items():
                self.data.setdefault(quantity, []).append(cast(Reading, reading).data)

    @classmethod
    @interrupts_held()
    @reported("Taping")
    def from_function(
        cls,
        model: Callable[..., object],
        controls: Estimate,
        parameters: Mapping[str, Parameter | Value] | None = None,
        *,
        tolerance: float | None = None,
        ensemble: fd.Ensemble | None = None,
        observations: Observations | None = None,
        data: Mapping[str, Value] | None = None,
        deviations: Mapping[str, ArrayLike] | None = None,
        covariance: Covariances = None,
        optimizer: Optimizer | None = None,
        memory_budget: float | str | None = None,
        bounds: tuple[Value, Value] | Sequence[Any] | None = None,
        region: Region = None,
        labels: Texts = None,
        units: Texts = None,
        mesh_unit: str | None = None,
        crs: Any = None,
        **unknown: Never,
    ) -> InverseProblem:
        """Tape a model, and test the tape against a second run with z and θ moved at random.

        Your values and your working tape are left as they were.

        Parameters
        ----------
        model
            `model(z, theta)` returns the misfit M and the regularisation R, which may be None, and
            perhaps a dictionary of quantities to forecast: numbers, or series as for the class. It
            is called again, untaped, here and in `analyze`.
        controls
            z: a Function, a Constant or a number, or a list of them. The model gets these very
            objects, and an AdjFloat for a number.
        parameters
            θ by name: the same kinds of input, or a `Parameter` of one.
        tolerance
            Accept a second run that differs from the tape by up to this share of its change. The
            result then states the mismatch.
        ensemble
            A Firedrake Ensemble, on each member of which the model returns the misfit of that
            member's experiments, and the same R. J is the sum of the misfits, and R once.
            Every member names the same parameters, though it need not use them all. It cannot be
            combined with `data`.
        observations, data, deviations, covariance, optimizer
            As for the class.
        memory_budget, bounds, region, labels, units, mesh_unit, crs
            As for the class.
        **unknown
            Any other keyword is an InputError.
        """
        _refuse_keywords(unknown)
        validation.function("model", model, ["z", "theta"])
        tolerance = validation.optional(validation.positive, "tolerance", tolerance)
        named = validation.by_name("parameters", parameters)
        # The class checks these too, but only after a run of the model, which may be long.
        _observations(observations)
        checked_data(data)
        _deviations(deviations, named)
        _optimizer(optimizer)
        validation.optional(validation.text, "mesh_unit", mesh_unit)
        _crs(crs)
        bare = {
            name: _bare(p.control if isinstance(p, Parameter) else p) for name, p in named.items()
        }
        z = (
            type(controls)(map(_bare, controls))
            if type(controls) in (list, tuple)
            else _bare(controls)
        )
        note_versions()
        members = None if ensemble is None else members_of(ensemble)
        budget = budget_in_force(memory_budget)
        tape = partial(ModelFunction, model, z, bare, tolerance, budget)
        function = on_each(members, partial(tape, members.size if members else 1))
        run = function.first
        theta = {}
        for (name, given), control in zip(named.items(), run.inputs[function.count :], strict=True):
            theta[name] = copy(given) if isinstance(given, Parameter) else Parameter(control)
            theta[name].control = control
        own = run.inputs[: function.count] if isinstance(z, (list, tuple)) else run.inputs[0]
        functional = (
            ReducedFunctional(run.scalars["J"], own, tape=run.tape)
            if ensemble is None
            else EnsembleReducedFunctional(run.scalars["J"], own, ensemble, tape=run.tape)
        )
        return cls(
            functional,
            run.scalars.get("R"),
            theta,
            quantities=run.quantities,
            observations=observations,
            data=data,
            deviations=deviations,
            covariance=covariance,
            optimizer=optimizer,
            memory_budget=budget,
            bounds=bounds,
            region=region,
            labels=labels,
            units=units,
            mesh_unit=mesh_unit,
            crs=crs,
        )

    @classmethod
    def from_arrays(
        cls,
        model: Callable[..., object],
        controls: Mapping[str, ArrayLike],
        parameters: Mapping[str, Parameter | ArrayLike] | None = None,
        *,
        tolerance: float | None = None,
        deviations: Mapping[str, ArrayLike] | None = None,
        covariance: Covariances = None,
        optimizer: Optimizer | None = None,
        bounds: tuple[Value, Value] | Sequence[Any] | None = None,
        labels: Texts = None,
        units: Texts = None,
        comm: Comm | None = None,
    ) -> InverseProblem:
        """Make a problem of a model in NumPy, which has no tape and gives its own derivatives.

        They are compared with finite differences, here and in `analyze`. `influence`,
        `place_sensors` and `discrepancy` need a tape; all other decisions work.

        Parameters
        ----------
        model
            `model(z, theta)` takes two dictionaries like those below. It returns the `Term` of the
            misfit, that of the regularisation or None, and perhaps a dictionary of such for
            quantities to forecast, or of series of them as for the class. Where it cannot
            be evaluated, it raises SolveError.
        controls
            The first guess of z, by name: each a number, or an array of one unit.
        parameters
            θ by name: each the same, or a `Parameter` of that without a basis.
        tolerance
            The relative error that a derivative may have. By default 1e-5.
        deviations, covariance, optimizer, bounds, labels, units
            As for the class.
        comm
            The ranks that each run the whole model alike; by default all.

        Notes
        -----
        The test takes 4 to 12 runs of the model for each name in z and θ. Give numbers of different
        units a name each. A control of up to 40 entries is reported entry by entry, and a longer
        one by its rms. `choose_weight` needs `data_count` for its default rule, and `refine` a
        problem from `build`.
        """
        validation.function("model", model, ["z", "theta"])
        tolerance = validation.optional(validation.positive, "tolerance", tolerance)
        z = validation.by_name("controls", controls)
        if not z:
            raise InputError("controls must name at least one number or array")
        problem = cls.__new__(cls)
        problem.functional = None
        problem.regularization = None
        problem.observations = None
        problem.memory_budget = None
        problem.data = {}
        problem.parameters = _array_parameters(parameters, z)
        problem.deviations = _deviations(deviations, problem.parameters)
        problem.covariance = covariance
        problem.optimizer = _optimizer(optimizer)
        problem.bounds = bounds
        problem.labels = labels
        problem.units = units
        if comm is None:
            comm = fd.COMM_WORLD
        validation.instance("comm", comm, MPI.Intracomm, "an MPI communicator")
        theta = {name: parameter.control for name, parameter in problem.parameters.items()}
        places = {name: parameter.locations for name, parameter in problem.parameters.items()}
        tapeless = ArrayModel(
            model,
            NamedArrays(comm, z, {}),
            NamedArrays(comm, theta, places),
            partial(bounds_of, problem),
            tolerance,
        )
        problem.quantities = dict.fromkeys(tapeless.quantities)
        problem._internals = Internals(None)
        problem._internals.tapeless = tapeless
        problem._check_against(tapeless.controls, tapeless.parameters)
        tapeless.verify(tapeless.at(tapeless.current()))
        return problem

    def __repr__(self) -> str:
        return f"InverseProblem(parameters={list(self.parameters)})"


def internals(problem: InverseProblem) -> Internals:
    """Return what the layers above keep with a problem, or refuse anything else than one."""
    if not isinstance(problem, InverseProblem):
        raise InputError(
            f"Expected an InverseProblem as the problem, not {validation.shown(problem)}. Pass "
            "the one that you made by InverseProblem.from_function(model, z, theta), or wrap your "
            "functional: InverseProblem(Jhat, regularization=R, parameters={...})."
        )
    return problem._internals


def optimizer_of(problem: InverseProblem) -> Optimizer | None:
    """Return the user's own optimiser, if the problem has one."""
    return _optimizer(problem.optimizer)


def unmeasurable(problem: InverseProblem) -> list[str]:
    """Return the parameters that no instrument can tell: those marked so, and the prior's own."""
    if not isinstance(problem.parameters, Mapping):
        return []
    kept = internals(problem)
    assumed = (kept.tapeless or program_of(problem)).only_in_regularization()
    if kept.members:
        assumed = set.intersection(*kept.members.allgather(assumed))
    found = []
    for name, parameter in problem.parameters.items():
        is_measurable = parameter.measurable
        if is_measurable is None:
            is_measurable = name not in assumed
        if not is_measurable:
            found.append(name)
    return found


def require_tape(problem: InverseProblem, what: str) -> None:
    """Refuse a problem of `from_arrays`, for something that only a tape can give."""
    if internals(problem).tapeless is not None:
        raise InputError(f"{what} needs a taped model, and this problem was made by from_arrays.")


def program_of(
    problem: InverseProblem,
    parameters: Mapping[str, Control | Parameter] | None = None,
    quantities: Mapping[str, Any] | None = None,
    check: Callable[[Space, Space], None] | None = None,
) -> Program:
    """Return the tape as read for the problem, or for other parameters or quantities.

    If it must be read, `check` is first given the Spaces of z and θ.
    """
    kept = internals(problem)
    own = parameters is None and quantities is None
    given = problem.parameters if parameters is None else parameters
    theta = _parameters(given)
    named = taped_quantities(problem.quantities if quantities is None else quantities)
    budget = problem.memory_budget
    read = partial(Program, problem.functional, problem.regularization, theta, named, budget, check)
    if parameters is None and quantities is not None:
        read = partial(read, accepted=theta.keys())
    _, scalars = flattened(named)
    return kept.program(own, budget, [*given.items(), *scalars.items()], read)


def model_of(
    problem: InverseProblem,
    engine: str = "auto",
    *,
    parameters: Mapping[str, Control | Parameter] | None = None,
    quantities: Mapping[str, Any] | None = None,
) -> Model:
    """Return the model, with other parameters or quantities than its own if they are given."""
    validation.choice("engine", engine, ENGINES)
    if parameters is not None and internals(problem).experiments is not None:
        raise InputError(_NO_DATA)
    if engine != "auto":
        require_tape(problem, f"engine={engine!r}")
    if parameters is not None or quantities is not None:
        require_tape(problem, "A quantity that the model does not return")
    tapeless = internals(problem).tapeless
    if tapeless is not None:
        return tapeless
    read = partial(program_of, problem, parameters, quantities)
    return internals(problem).model(read, engine)
