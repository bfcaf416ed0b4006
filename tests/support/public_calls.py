"""A good call of everything public, with the Kind of each of its arguments."""

from dataclasses import dataclass
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import xarray as xr
from firedrake.adjoint import Control, ReducedFunctional
from matplotlib.figure import Figure

import hdsa_tape as ht
from hdsa_tape.plugins.taping import fresh_tape
from support.wrong_values import (
    ARRAY,
    COUNT,
    FIELD,
    FLAG,
    INDEX,
    LIKE_FIELD,
    NO_NAMES,
    NONE,
    NONNEGATIVE,
    NOTHING_ODD,
    NUMBER,
    POSITIVE,
    PROBLEM,
    RESULT,
    TEXT,
    WHOLE,
    WORDS,
    Kind,
    takes,
)

POINTS = np.array([[0.1], [0.35], [0.6], [0.9]])
TABLE = ht.Observations("u", POINTS, [1.0, 1.4, 1.1, 0.7], standard_deviation=0.1)
PROFILE = xr.DataArray([1.0, 2.0, 4.0], {"x": [0.0, 0.5, 1.0]}, "x", name="h")
QUIET = {"progress": False}
RUNS = []
"""An entry for each run of a model below."""


def model_on(mesh):
    sensors = ht.Sensors(TABLE, mesh, {"u": None})

    def model(z, theta):
        RUNS.append(None)
        misfit = sensors.misfit("u", z + theta["shift"])
        return theta["gain"] * misfit, fd.assemble(z**2 * fd.dx), {"mean": fd.assemble(z * fd.dx)}

    return model


@ht.register("wrong-arguments")
def line(*, cells: int = 4) -> ht.InverseProblem:
    """A field that is read directly, so that nothing is solved."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "P", 1)
    return ht.InverseProblem.from_function(
        model_on(space.mesh()),
        fd.Function(space),
        {"gain": 1.0, "shift": fd.Function(space)},
        deviations={"gain": 0.1, "shift": 0.05},
    )


def parabola(z, theta, **parts):
    """The Terms of ½ (z − gain)² and ½ z², with other `parts` in the first."""
    RUNS.append(None)
    gap = z["z"] - theta["gain"]
    own = {"value": gap**2 / 2, "gradient": [gap, -gap], "hessian": [[1, -1], [-1, 1]]}
    return ht.Term(**own | parts), ht.Term(z["z"] ** 2 / 2, [z["z"]], [[1.0]])


class Study:
    """An analysed problem, and the objects that a user gets from it."""

    def __init__(self, folder):
        self.folder = folder
        self.problem = ht.build("wrong-arguments")
        ht.invert(self.problem, **QUIET)
        self.result = ht.analyze(self.problem, **QUIET)
        self.space = self.result.estimate.function_space()
        self.mesh = self.space.mesh()
        self.vectors = fd.VectorFunctionSpace(self.mesh, "P", 1, dim=2)
        self.other_space = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "P", 1)
        self.like_space = fd.FunctionSpace(fd.UnitIntervalMesh(3), "P", 1)
        self.table_file = folder / "table.csv"
        self.table_file.write_text(TABLE.to_csv())
        self.saved = folder / "saved"
        self.result.save(self.saved)
        self.loaded = ht.load(self.saved)
        self.axes = Figure().subplots()
        self.z = np.ones(self.space.dim())
        self.theta = np.ones(self.space.dim() + 1)

    @cached_property
    def taped(self):
        """The functional, the regularisation and the parameters of a bare tape."""
        with fresh_tape(annotate=True):
            z = fd.Function(self.space)
            shift = fd.Function(self.space)
            gain = fd.adjoint.AdjFloat(1.0)
            control = Control(z)
            parameters = {"gain": Control(gain), "shift": Control(shift)}
            misfit, penalty, _ = model_on(self.mesh)(z, {"gain": gain, "shift": shift})
            return ReducedFunctional(misfit + penalty, control), penalty, parameters

    @cached_property
    def known_gain(self):
        """A result whose θ can be sampled, as the factor on its misfit is exact."""
        problem = ht.InverseProblem.from_function(
            model_on(self.mesh),
            fd.Function(self.space),
            {"gain": 1.0, "shift": fd.Function(self.space)},
            deviations={"gain": 0.0, "shift": 0.05},
        )
        ht.invert(problem, **QUIET)
        return ht.analyze(problem, **QUIET)

    @cached_property
    def in_time(self):
        """A result whose "mean" is a series that starts at 0."""
        model = model_on(self.mesh)

        def with_series(z, theta):
            misfit, penalty, quantities = model(z, theta)
            return misfit, penalty, {"mean": [0.0, quantities["mean"], 2 * quantities["mean"]]}

        theta = {"gain": 1.0, "shift": fd.Function(self.space)}
        problem = ht.InverseProblem.from_function(
            with_series, fd.Function(self.space), theta, deviations={"gain": 0.1, "shift": 0.05}
        )
        ht.invert(problem, **QUIET)
        return ht.analyze(problem, **QUIET)

    @cached_property
    def eigenproblem(self):
        found = []

        def eigensolver(problem):
            found.append(problem)
            return np.eye(problem.size)

        ht.analyze(self.problem, eigensolver=eigensolver, trial=False, **QUIET)
        return found[0]

    @cached_property
    def minimization(self):
        found = []

        def optimizer(task):
            found.append(task)
            return task.start

        start = {"z": 0.5}
        ht.invert(
            ht.InverseProblem.from_arrays(parabola, start, {"gain": 1.0}, optimizer=optimizer),
            **QUIET,
        )
        return found[0]


@dataclass(frozen=True)
class Call:
    """A function that is ready to be called, and the Kind of each of its keywords."""

    function: partial
    kinds: dict[str, Kind]


CALLS = {}
"""By public name, a function from the Study to the Call."""


def call(name, prepare, /, **kinds):
    CALLS[name] = lambda study: Call(prepare(study), kinds)


def of(function, /, **good):
    return partial(function, **good)


# The Kinds that several functions share. Only their entries by name are judged as numbers.
DEVIATION = NONNEGATIVE
STATED = NO_NAMES.by_name("gain", DEVIATION).by_name("shift", DEVIATION | LIKE_FIELD)
DEVIATIONS = STATED | NONNEGATIVE
COVARIANCE = NO_NAMES.by_name("gain", NONNEGATIVE)
QUANTITIES = (NO_NAMES | takes("empty list")).called("quantity").by_name("other", NOTHING_ODD)
ESTIMATE = NUMBER | LIKE_FIELD
ENSEMBLE = NONE
TOLERANCE = POSITIVE | NONE
PATH = TEXT
NO_KEYWORD = NOTHING_ODD
BOUND = NUMBER | NONE
BOUNDS = NO_NAMES.holding(lambda value: (value, None), BOUND)
TEXTS = (NO_NAMES | TEXT | takes("empty list")).by_name("gain", TEXT | NONE)
DESCRIPTION = {
    "deviations": STATED,
    "covariance": COVARIANCE,
    "optimizer": NONE,
    "bounds": BOUNDS,
    "labels": TEXTS,
    "units": TEXTS,
}
TAPED_DESCRIPTION = DESCRIPTION | {
    "observations": NONE,
    "data": NO_NAMES.by_name("u", FIELD | takes("mesh", "empty list")),
    "memory_budget": POSITIVE | NONE,
    "region": NONE,
    "mesh_unit": TEXT | NONE,
    "crs": NONE | takes("whole"),
}
SIGMA = {"deviations": DEVIATIONS, "covariance": COVARIANCE}

# Describing a problem.

call(
    "InverseProblem",
    lambda s: of(
        ht.InverseProblem, functional=s.taped[0], regularization=s.taped[1], parameters=s.taped[2]
    ),
    functional=NOTHING_ODD.called("ReducedFunctional"),
    regularization=NONE,
    parameters=NO_NAMES.by_name("gain", NOTHING_ODD),
    quantities=NO_NAMES.called("quantity").by_name("mean", NOTHING_ODD),
    **TAPED_DESCRIPTION,
)
call(
    "InverseProblem.from_function",
    lambda s: of(
        ht.InverseProblem.from_function,
        model=model_on(s.mesh),
        controls=fd.Function(s.space),
        parameters={"gain": 1.0, "shift": fd.Function(s.space)},
    ),
    model=NOTHING_ODD,
    controls=NUMBER | FIELD,
    parameters=(NO_NAMES | takes("unknown name")).by_name("gain", NUMBER | FIELD),
    tolerance=TOLERANCE,
    ensemble=ENSEMBLE,
    unknown=NO_KEYWORD,
    **TAPED_DESCRIPTION,
)
call(
    "InverseProblem.from_arrays",
    lambda s: of(
        ht.InverseProblem.from_arrays, model=parabola, controls={"z": 0.0}, parameters={"gain": 1.0}
    ),
    model=NOTHING_ODD,
    controls=takes("unknown name").by_name("z", NUMBER | ARRAY),
    parameters=(NO_NAMES | takes("unknown name")).by_name("gain", NUMBER | ARRAY),
    tolerance=TOLERANCE,
    comm=NONE,
    **DESCRIPTION
    | {"deviations": NO_NAMES.by_name("gain", DEVIATION)}
    | {"covariance": COVARIANCE | NONNEGATIVE},
)
call(
    "Parameter",
    lambda s: of(ht.Parameter, control=1.0),
    control=(NUMBER | FIELD | ARRAY | takes("mesh")).called("parameter"),
    basis=NONE | ARRAY | takes("unknown name", "number as a key", "set", "ragged list"),
    locations=NONE | takes("long array"),
    deviation=DEVIATION | NONE | ARRAY | FIELD | takes("trial function"),
    label=TEXT | NONE,
    unit=TEXT | NONE,
    measurable=FLAG,
)
call(
    "Matern",
    lambda s: of(ht.Matern, space=s.space, deviation=1.0, length=0.6),
    space=NOTHING_ODD,
    deviation=POSITIVE | LIKE_FIELD,
    length=POSITIVE | LIKE_FIELD,
    mean=NUMBER | LIKE_FIELD,
    anisotropy=NONE.holding(lambda value: (value, [1.0]), POSITIVE | LIKE_FIELD).holding(
        lambda value: (2.0, value), NOTHING_ODD
    ),
)
call(
    "Matern.__call__",
    lambda s: of(ht.Matern(s.space, 1.0, 0.6), z=fd.Function(s.space)),
    z=NOTHING_ODD.called("is called on"),
)
call("Matern.sample", lambda s: of(ht.Matern(s.space, 1.0, 0.6).sample), seed=WHOLE | NONE)
call(
    "Sensors",
    lambda s: of(ht.Sensors, observations=TABLE, mesh=s.mesh, quantities={"u": None}),
    observations=NOTHING_ODD,
    mesh=NOTHING_ODD,
    quantities=NOTHING_ODD.called("times").holding(
        lambda times: {"u": None, "v": times}, NONE | takes("long array")
    ),
    standard_deviation=(NO_NAMES | takes("unknown name")).by_name(
        "u", NONNEGATIVE | NONE | takes("NaN")
    ),
    as_weights=FLAG | takes("empty list"),
    tolerance=NONNEGATIVE | NONE,
    interpolate=FLAG,
    skip_outside=FLAG,
    correlation=NO_NAMES.by_name("u", NONE),
    matrix_order=NONE,
    loss=NO_NAMES.by_name("u", NONE),
)
call(
    "Correlation",
    lambda s: of(ht.Correlation, length=1.0),
    length=POSITIVE,
    time=NONE,
    share=NOTHING_ODD,
)
for method in ("predict", "misfit"):
    call(
        f"Sensors.{method}",
        lambda s, method=method: of(
            getattr(ht.Sensors(TABLE.replace(time=1.0), s.mesh, {"u": [0.0, 1.0]}), method),
            quantity="u",
            state=fd.Function(s.space),
            step=1,
        ),
        quantity=NOTHING_ODD.called("quantities"),
        state=NOTHING_ODD,
        step=INDEX,
        experiment=NONE | takes("empty text"),
    )
call(
    "check",
    lambda s: of(ht.check, problem=s.problem),
    problem=PROBLEM,
    engine=NOTHING_ODD,
    rebuild=NONE.holding(lambda value: lambda: value, PROBLEM),
    forward=NONE.holding(lambda value: lambda z: value, NUMBER | takes("NaN", "infinity")),
)
call("register", lambda s: of(ht.register, name="unused"), name=WORDS)
call(
    "build",
    lambda s: of(lambda problem="wrong-arguments", options=4: ht.build(problem, cells=options)),
    problem=NOTHING_ODD,
    options=(WHOLE | takes("negative whole")).called("cells"),
)

# Tables. A name is whatever prints, as a well's number or a test's date.

NAME = TEXT | NUMBER | takes("bytes", "True", "infinity", "complex", "object", "mesh")
NAME |= PROBLEM | RESULT | takes("loaded result")
LISTS = takes("empty list", "list of words", "set", "long array")
LISTS |= takes("array of NaN", "masked array")
COLUMN = {
    "quantity": NAME,
    "coordinates": NOTHING_ODD.called("coordinate"),
    "value": NUMBER,
    "time": NUMBER | NONE | takes("NaN"),
    "standard_deviation": POSITIVE | NONE | takes("NaN"),
    "station": NAME | NONE | takes("NaN"),
    "experiment": NAME | NONE | takes("NaN"),
}
call(
    "Observations",
    lambda s: of(ht.Observations, quantity="u", coordinates=POINTS),
    row=NONE | WHOLE | takes("negative whole"),
    source=TEXT,
    skipped=WHOLE,
    notes=TEXT | takes("empty list", "list of words"),
    **COLUMN,
)
call(
    "Observations.from_grid",
    lambda s: of(
        ht.Observations.from_grid, quantity="u", points=POINTS, values=np.ones((1, 4)), times=[0]
    ),
    quantity=COLUMN["quantity"],
    points=NOTHING_ODD,
    values=NOTHING_ODD,
    times=COLUMN["time"],
    standard_deviation=COLUMN["standard_deviation"],
)
call("Observations.__getitem__", lambda s: of(TABLE.__getitem__, rows=[0]), rows=NOTHING_ODD)
call(
    "Observations.__add__",
    lambda s: of(TABLE.__add__, other=TABLE.replace(quantity="v")),
    other=NOTHING_ODD.called("added"),
)
call(
    "Observations.select",
    lambda s: of(TABLE.select, quantity="u"),
    quantity=NOTHING_ODD.called("no rows of"),
)
call(
    "Observations.replace",
    lambda s: of(lambda columns=1.0: TABLE.replace(value=columns)),
    columns=COLUMN["value"].called("value"),
)
call(
    "read_observations",
    lambda s: of(ht.read_observations, file=s.table_file),
    file=NOTHING_ODD.called("cannot read"),
    columns=NO_NAMES.by_name("station", NONE | INDEX | takes("empty list")),
    quantity=NONE,
    position=NONE,
    stations=NONE,
    missing=NONE | TEXT | NUMBER | takes("NaN", "infinity") | LISTS,
    origin=NONE,
    time_unit=NONE,
    time_zone=NONE,
    decimal=NONE,
    encoding=NONE | takes("empty text"),
    sheet=NONE,
    components=NONE,
    standard_deviation=POSITIVE | NONE,
    unit=NONE,
    crs=NONE,
    file_crs=NONE,
    along=NONE,
    file_unit=NONE,
    mesh_unit=NONE,
    within=NONE | takes("mesh"),
    every=COUNT,
)
call(
    "read_field",
    lambda s: of(ht.read_field, file=PROFILE, space=fd.FunctionSpace(s.mesh, "CG", 1)),
    file=NOTHING_ODD.called("cannot read"),
    space=NOTHING_ODD,
    quantity=NONE | TEXT,
    components=NONE,
    crs=NONE,
    unit=NONE,
    fill=NONE | NUMBER,
    method=NONE,
    mesh_unit=NONE,
    file_crs=NONE,
    file_unit=NONE,
    along=NONE,
    columns=NO_NAMES,
    missing=NONE | TEXT | NUMBER | takes("NaN", "infinity") | LISTS,
    sheet=NONE,
)

# The study.

call(
    "invert",
    lambda s: of(ht.invert, problem=s.problem, **QUIET),
    problem=PROBLEM,
    start=ESTIMATE | NONE,
    max_iterations=WHOLE | NONE,
    tolerance=POSITIVE,
    norm=NOTHING_ODD,
    engine=NOTHING_ODD,
    callback=NONE,
    resume=NONE,
    progress=FLAG,
)
call(
    "analyze",
    lambda s: of(ht.analyze, problem=s.problem, trial=False, **QUIET),
    problem=PROBLEM,
    lambda_min=POSITIVE,
    at=ESTIMATE | NONE,
    engine=NOTHING_ODD,
    eigensolver=NOTHING_ODD,
    ensemble=ENSEMBLE,
    lambda_floor=POSITIVE | NONE,
    projected=FLAG,
    gauss_newton=FLAG,
    norm=POSITIVE | NONE,
    alpha=POSITIVE | NONE,
    tolerance=POSITIVE,
    max_actions=COUNT | NONE,
    seed=WHOLE,
    trial=FLAG,
    progress=FLAG,
)
call(
    "linearize",
    lambda s: of(ht.linearize, problem=s.problem),
    problem=PROBLEM,
    z=NONE.called("objective"),
    engine=NOTHING_ODD,
)
for method in "hessian", "action":
    call(
        f"Derivatives.{method}",
        lambda s, method=method: of(getattr(ht.linearize(s.problem), method), directions=s.z),
        directions=NOTHING_ODD,
    )
call(
    "load",
    lambda s: of(ht.load, directory=s.saved),
    directory=NOTHING_ODD.called("result", "exist"),
)

call("Result.leading", lambda s: of(s.result.leading), count=WHOLE | NONE)
call(
    "Result.at",
    lambda s: of(lambda **given: s.result.at(**given or {"rank": 1})),
    lambda_min=POSITIVE,
    rank=INDEX,
)
call("Result.mode", lambda s: of(s.result.mode, j=0), j=INDEX.called("mode"))
call(
    "Result.change",
    lambda s: of(s.result.change, name="gain"),
    name=NOTHING_ODD.called("parameter"),
    i=INDEX.called("position"),
)
call("Result.worst", lambda s: of(s.result.worst, name="gain"), name=takes().called("parameter"))
call("Result.first_order_update", lambda s: of(s.result.first_order_update), alpha=TOLERANCE)
call("Result.second_order_update", lambda s: of(s.result.second_order_update), epsilon=POSITIVE)
LOOK = {"cmap": NONE, "vmin": NUMBER | NONE, "vmax": NUMBER | NONE, "slice": NO_NAMES}
call(
    "Result.plot",
    lambda s: of(s.result.plot, ax=Figure().subplots(), kind="estimate"),
    ax=NONE,
    kind=NOTHING_ODD,
    count=COUNT,
    parameter=NONE,
    control=NONE,
    quantity=NONE,
    title=NONE,
    **LOOK,
    unknown=NO_KEYWORD,
)
call(
    "Result.save",
    lambda s: of(s.result.save, directory=s.folder / "again", force=True),
    directory=PATH,
    force=FLAG,
    unknown=NO_KEYWORD,
)
for owner, make in {
    "FirstOrderUpdate": ht.Result.first_order_update,
    "SecondOrderUpdate": ht.Result.second_order_update,
}.items():
    for method, argument in {"__call__": "z", "gradient": "z", "hessian": "direction"}.items():
        call(
            f"{owner}.{method}",
            lambda s, make=make, method=method, argument=argument: of(
                getattr(make(s.result), method), **{argument: s.z}
            ),
            **{argument: ESTIMATE},
        )
    call(f"{owner}.plot", lambda s, make=make: of(make(s.result).plot, ax=s.axes), ax=NONE)

# The decisions.

call(
    "verify",
    lambda s: of(ht.verify, result=s.result, count=1, **QUIET),
    result=RESULT,
    count=COUNT,
    step=POSITIVE | NONE,
    progress=FLAG,
)
call(
    "refine",
    lambda s: of(
        lambda result, options, **others: ht.refine(result, cells=options, **others),
        result=s.result,
        options=6,
        **QUIET,
    ),
    result=RESULT,
    ensemble=ENSEMBLE,
    progress=FLAG,
    options=(WHOLE | takes("negative whole")).called("cells"),
)
call(
    "choose_weight",
    lambda s: of(ht.choose_weight, problem=s.result, **QUIET),
    problem=PROBLEM | RESULT.called("result"),
    rule=NOTHING_ODD,
    between=(NONE | takes("set")).holding(lambda value: (1e-3, value), POSITIVE),
    data_count=COUNT | NONE,
    lambda_min=POSITIVE | NONE,
    engine=NOTHING_ODD,
    progress=FLAG,
)
call(
    "global_indices",
    lambda s: of(ht.global_indices, result=s.result, samples=2, **QUIET),
    result=RESULT,
    samples=COUNT,
    seed=WHOLE,
    ensemble=ENSEMBLE,
    directory=NONE.called("result", "exist"),
    progress=FLAG,
    **SIGMA,
)
call(
    "predict",
    lambda s: of(ht.predict, result=s.result, theta={"gain": 0.1}, **QUIET),
    result=RESULT,
    theta=takes("empty dictionary").by_name("gain", NUMBER).by_name("shift", NUMBER | LIKE_FIELD),
    exact=FLAG,
    projected=FLAG,
    quantities=QUANTITIES,
    tolerance=POSITIVE,
    progress=FLAG,
)
call(
    "forecast",
    lambda s: of(ht.forecast, result=s.result),
    result=RESULT,
    quantities=QUANTITIES,
    projected=FLAG,
    **SIGMA,
)
call(
    "budget",
    lambda s: of(ht.budget, result=s.result),
    result=RESULT,
    quantities=QUANTITIES,
    measure=WHOLE,
    measurement_error=NONNEGATIVE,
    projected=FLAG,
    residual_variance=FLAG,
    data_count=WHOLE | NONE,
    **SIGMA,
)
call(
    "posterior",
    lambda s: of(ht.posterior, result=s.result, sensitivities=False, test=False, **QUIET),
    result=RESULT,
    quantities=QUANTITIES,
    sensitivities=FLAG,
    test=FLAG,
    tolerance=TOLERANCE,
    progress=FLAG,
    **SIGMA,
)
call(
    "Budget.covariance",
    lambda s: of(ht.budget(s.in_time).covariance, name="mean"),
    name=NOTHING_ODD.called("series"),
)
call(
    "Posterior.covariance",
    lambda s: of(ht.posterior(s.in_time, test=False, **QUIET).covariance, name="mean"),
    name=NOTHING_ODD.called("series"),
)
call(
    "Posterior.sample",
    lambda s: of(ht.posterior(s.result, sensitivities=False, test=False, **QUIET).sample, count=1),
    count=COUNT,
    seed=WHOLE,
    parameters=FLAG,
    reinvert=FLAG,
)
call(
    "sample_posterior",
    lambda s: of(
        ht.sample_posterior, result=s.known_gain, runs=1, parameters=True, chains=2, **QUIET
    ),
    result=RESULT,
    runs=COUNT,
    parameters=FLAG,
    quantities=QUANTITIES,
    chains=COUNT,
    seed=WHOLE,
    ensemble=ENSEMBLE,
    directory=NONE.called("result", "exist"),
    resume=NONE,
    progress=FLAG,
    **SIGMA,
)
call(
    "PosteriorSamples.to_arviz",
    lambda s: of(ht.sample_posterior(s.result, 180, chains=2, **QUIET).to_arviz),
    unknowns=FLAG,
)
call(
    "influence",
    lambda s: of(ht.influence, result=s.result),
    result=RESULT,
    quantities=QUANTITIES,
    projected=FLAG,
)
call(
    "marginalize",
    lambda s: of(ht.marginalize, result=s.result, **QUIET),
    result=RESULT,
    quantities=QUANTITIES,
    exact=FLAG,
    peak=FLAG,
    weight_deviation=NONNEGATIVE | NONE,
    noise_deviation=NONNEGATIVE | NONE,
    data_count=COUNT | NONE,
    tolerance=TOLERANCE,
    max_iterations=COUNT,
    progress=FLAG,
    **SIGMA,
)
call(
    "Marginal.covariance",
    lambda s: of(ht.marginalize(s.result, **QUIET).covariance, vector=s.z),
    vector=ESTIMATE,
)
call(
    "Marginal.sample",
    lambda s: of(ht.marginalize(s.result, **QUIET).sample, count=1),
    count=COUNT,
    seed=WHOLE,
)
call(
    "place_sensors",
    lambda s: of(ht.place_sensors, result=s.result, candidates=POINTS + 0.05, count=1, **QUIET),
    result=RESULT,
    candidates=NOTHING_ODD.called("cannot read"),
    count=NONE,
    quantity=NONE.called("quantities").by_name("other", NOTHING_ODD),
    criterion=NOTHING_ODD,
    by_station=FLAG,
    sketch=COUNT,
    tolerance=TOLERANCE,
    progress=FLAG,
    **SIGMA,
)
call(
    "discrepancy",
    lambda s: of(ht.discrepancy, result=s.result),
    result=RESULT,
    runs=(NONE | takes("empty list")).holding(lambda value: lambda z: value, LIKE_FIELD),
    count=COUNT,
    size=(POSITIVE | NO_NAMES).by_name("u", POSITIVE),
    length=POSITIVE | NONE,
    duration=POSITIVE | NONE,
    roughness=NONE,
    variation=POSITIVE | NONE,
    noise=POSITIVE,
    projected=FLAG,
)
call("Discrepancy.mode", lambda s: of(ht.discrepancy(s.result).mode, j=0), j=INDEX.called("mode"))
call("Discrepancy.samples", lambda s: of(ht.discrepancy(s.result).samples), count=COUNT, seed=WHOLE)

# Bringing your own. The plain records are judged where they are used.

for method, argument in {"solve": "loads", "adjoint": "loads", "derivative": "changes"}.items():
    call(
        f"Curvature.{method}",
        lambda s, method=method, argument=argument: of(
            getattr(s.result.curvature, method),
            **{argument: s.z if argument == "loads" else s.theta},
        ),
        **{argument: NOTHING_ODD},
    )
call("Curvature.informed", lambda s: of(s.result.curvature.informed), lambda_min=POSITIVE | NONE)
call(
    "Informed.project",
    lambda s: of(s.result.curvature.informed().project, changes=s.z),
    changes=NOTHING_ODD,
)
call(
    "Covariance.apply",
    lambda s: of(s.result.covariance.apply, block=s.theta),
    block=NOTHING_ODD,
)
call(
    "Covariance.root",
    lambda s: of(s.result.covariance.root, block=s.theta),
    block=NOTHING_ODD,
    transpose=FLAG,
)
for method in "split", "to_object":
    call(
        f"Space.{method}",
        lambda s, method=method: of(getattr(s.result.curvature.controls, method), x=s.z),
        x=takes("array of NaN", "masked array"),
    )
call(
    "Space.from_object",
    lambda s: of(s.result.curvature.controls.from_object, given=s.z),
    given=ESTIMATE.called("value"),
    what=None,
)
call(
    "Space.from_names",
    lambda s: of(s.result.curvature.parameters.from_names, values={}),
    values=takes("empty dictionary").called("theta").by_name("gain", NUMBER),
    what=None,
)
call("Measure.norm", lambda s: of(s.result.measure.norm, change=s.z), change=ESTIMATE)
call("Measure.sizes", lambda s: of(s.result.measure.sizes, changes=s.z), changes=ESTIMATE)
for method in "misfit", "regularization", "solve":
    call(
        f"Eigenproblem.{method}",
        lambda s, method=method: of(getattr(s.eigenproblem, method), vectors=s.z),
        vectors=NOTHING_ODD,
    )
call("Minimization.at", lambda s: of(s.minimization.at, z=[1.0]), z=NOTHING_ODD)
call(
    "Term",
    lambda s: of(
        lambda **parts: ht.InverseProblem.from_arrays(
            partial(parabola, **parts), {"z": 0.0}, {"gain": 1.0}
        )
    ),
    value=NUMBER.called("misfit"),
    gradient=NOTHING_ODD,
    hessian=NOTHING_ODD,
    gauss_newton=NONE,
)


def own_answer(study, **parts):
    good = {"result": study.result, "kind": "own", "title": "Own", "notes": ["All is well."]}
    return ht.Answer.of(**good | parts)


def record(kind, put, **good):
    """Return how to prepare a call that makes a plain record, and `put`s it into an answer."""
    return lambda study: of(lambda **parts: own_answer(study, **put(kind(**parts))), **good)


CURVE = ht.Series([0, 1], [1, 2])
call(
    "Answer.of",
    lambda s: of(partial(own_answer, s)),
    result=RESULT | takes("loaded result"),
    kind=WORDS,
    title=WORDS,
    notes=takes("list of words").holding(lambda value: [value], WORDS),
    tables=NO_NAMES.by_name("Table", NOTHING_ODD),
    figures=takes("empty list").holding(lambda value: [value], NOTHING_ODD),
    maps=(NO_NAMES | takes("unknown name")).by_name("Map", ESTIMATE),
    hessian_actions=WHOLE,
    attributes=NO_KEYWORD,
)
call(
    "Answer.save",
    lambda s: of(own_answer(s).save, directory=s.saved),
    directory=NOTHING_ODD.called("result", "exist"),
)
ON_A_GRID = {
    "grid": NONE.called("read", "file"),
    "maps": NONE,
    "crs": NONE | takes("whole"),
    "mesh_unit": TEXT | NONE,
}
for owner, make in {
    "Result": lambda s: s.result,
    "Answer": lambda s: own_answer(s, maps={"Map": s.result.estimate}),
}.items():
    call(f"{owner}.to_xarray", lambda s, make=make: of(make(s).to_xarray), **ON_A_GRID)
    call(
        f"{owner}.export",
        lambda s, make=make: of(make(s).export, file=s.folder / "maps.nc", force=True),
        file=NOTHING_ODD,
        force=FLAG,
        **ON_A_GRID,
    )
call(
    "Answer.plot",
    lambda s: of(own_answer(s, figures=[ht.Chart("Chart", [CURVE])]).plot, ax=s.axes),
    ax=NONE,
    number=INDEX.called("figure"),
    title=takes("None", "empty text"),
    **LOOK,
)
call(
    "Note",
    record(ht.Note, lambda note: {"notes": ["All is well.", note]}, text="So is this."),
    text=WORDS.called("note"),
    warns=FLAG,
    code=TEXT,
)
call(
    "Chart",
    record(ht.Chart, lambda chart: {"figures": [chart]}, title="Chart", series=[CURVE]),
    title=WORDS,
    series=NOTHING_ODD,
    xlabel=TEXT,
    ylabel=TEXT,
    logx=FLAG,
    logy=FLAG,
    zero=FLAG,
    dates=FLAG,
)
call(
    "Series",
    record(
        ht.Series,
        lambda curve: {"figures": [ht.Chart("Chart", [curve])]},
        x=[0, 1],
        y=[1, 2],
        low=[0, 1],
        high=[2, 3],
    ),
    x=NOTHING_ODD,
    y=NOTHING_ODD,
    name=TEXT,
    style=NOTHING_ODD,
    low=NOTHING_ODD,
    high=NOTHING_ODD,
    colour=NONE,
)
call(
    "Located",
    record(
        ht.Located, lambda figure: {"figures": [figure]}, title="Map", points=[0, 1], values=[1, 2]
    ),
    title=WORDS,
    points=NONE,
    values=NOTHING_ODD,
    label=TEXT,
    picks=NO_NAMES,
)
call(
    "ControlMap",
    record(ht.ControlMap, lambda entry: {"maps": {"Map": entry}}, values=1.0),
    values=ESTIMATE.called("map"),
    change=FLAG,
    deviation=FLAG,
    unit=TEXT | NONE,
)
