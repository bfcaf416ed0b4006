"""What the stored documents must hold: the keys that their readers use, with their types.

A key that some release did not write is NotRequired. Further keys are left as they are.

Most keys of result.json (`Document`) are the attributes of `Result` with those names. Besides:

    format_version  1
    parameters      the `name` of each, in order, and whether it is a `field`
    effects         what `Impact` says of its `controls` and `parameters`, the `mesh_unit`, any
                    `crs`, and the `table` of effects by parameter, with a row for each control
    fit             the attributes of `Fit`, with only the names of its `columns`
    evidence        what the diagnostics at another threshold are derived from; without
                    eigenpairs, its `recurrence` has the method and its errors
    settings        has the `eigensolver` that was used; that or a `norm` of one's own is "user"
    provenance      `versions`, `ranks` and an `id`. From `build` or `run`, also `problem`,
                    `options` and `data`, with that file's units and clock as `conventions`.
                    From `run`, also `command`, `estimate`, any `start`, `inversion`, `analysis`,
                    `converged` and `message`.
    files           the other files of this result
    arrays_sha256   the checksum of arrays.npz
"""

from __future__ import annotations

from typing import Any, NotRequired, TypedDict

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.correlated import Correlated
from hdsa_tape.json_values import Count, Finite, Measured, Positive, Size

Remark = tuple[str, bool]


class Iteration(TypedDict):
    objective: Measured
    gradient_norm: Measured


class Actions(TypedDict):
    inversion: Count
    analysis: Count


class Seconds(TypedDict):
    inversion: Finite
    analysis: Finite


class StoredSettings(TypedDict):
    eigensolver: str
    lambda_floor: Positive
    projected: bool
    gauss_newton: Any
    alpha: Positive | None
    tolerance: Positive
    max_actions: Count | None
    seed: Count
    norm: str


class StoredRequest(TypedDict):
    problem: NotRequired[str | None]
    options: NotRequired[Record]
    data: NotRequired[Record | None]
    estimate: NotRequired[Record | None]
    start: NotRequired[Record]
    inversion: NotRequired[Record]
    analysis: NotRequired[Record]


class Provenance(StoredRequest):
    id: str
    versions: NotRequired[Record]


class StoredComparison(TypedDict):
    rank: Count | None
    holds: bool
    same_order_of_names: bool
    same_leaders: bool
    change: Measured


class StoredBounds(TypedDict):
    share: Finite


class StoredAttempt(TypedDict):
    multiple: Finite


class StoredRelease(TypedDict):
    share: Finite
    actual: Finite


class StoredTrial(TypedDict):
    """The numbers of a trial that cannot be null. Its own class has the other types."""

    linear: Finite
    holds_up_to: Finite
    attempts: list[StoredAttempt]
    release: NotRequired[StoredRelease | None]


class Diagnostics(TypedDict):
    findings: list[str]
    warnings: list[str]
    converged: bool
    positive_definite: bool
    largest_index: Measured
    ranking: dict[str, StoredComparison | None] | None
    trial: NotRequired[StoredTrial | None]
    bounds: NotRequired[StoredBounds | None]
    effect_actions: NotRequired[Count | None]


class Accuracy(TypedDict):
    values: list[Measured]
    residuals: list[Measured]
    leaks: list[Measured]
    noise: list[Measured]
    lengths: list[Measured]
    couplings: list[Measured]
    tails: list[Measured]


class StoredNewton(TypedDict):
    descent: Finite | None
    dual_norm: Finite | None
    scale: Positive
    objective: Finite


class AlphaEffects(TypedDict):
    angle: Measured
    half: Measured
    twice: Measured
    none: Measured


class NewtonByMode(TypedDict):
    coefficients: list[Measured]
    decreases: list[Measured]
    relative: NotRequired[list[Measured]]


class ComparisonAtRank(StoredComparison):
    rank: Count  # type: ignore[misc]


class OfEigenpairs(TypedDict):
    """What the evidence holds besides if the result has eigenpairs."""

    solve_error: Measured
    accuracy: Accuracy
    newton: NewtonByMode
    alpha_effects: AlphaEffects
    half: ComparisonAtRank | None


class StoredRecurrence(TypedDict):
    method: str
    rank_error: Size
    sampled: list[str]
    probes: Positive


class OfRecurrence(TypedDict):
    """And if it has none. Its diagnostics are never derived again, so little of it is read."""

    recurrence: StoredRecurrence


class Evidence(TypedDict):
    rank: Count
    lambda_min: Finite
    lambda_floor: Positive
    alpha: Positive
    projected: bool
    regularized: bool
    gauss_newton: Any
    randomized: bool
    nullity: Count
    limit: Count
    limit_reached: bool
    missed_modes: NotRequired[int]
    is_chosen: NotRequired[bool]
    smallest_eigenvalue: Measured
    newton: StoredNewton
    remarks: NotRequired[list[Remark]]
    on_effects: NotRequired[list[Remark]]
    trial: NotRequired[StoredTrial | None]
    left_to_gain: NotRequired[Finite | None]
    bounds: NotRequired[StoredBounds | None]
    effect_actions: NotRequired[Count | None]


class StoredDescribed(TypedDict):
    name: str
    label: str | None
    unit: str | None


class Control(StoredDescribed):
    number: bool
    standard_error: NotRequired[Size | None]
    scale: NotRequired[Size | None]
    whole: NotRequired[bool]
    confined: NotRequired[bool]
    view: NotRequired[tuple[list[Measured], list[Measured]] | None]


class Number(TypedDict):
    """What a control has besides if it is a number."""

    value: Finite
    standard_error: Size | None


class StoredExtent(TypedDict):
    least: Measured
    most: Measured
    length: Finite | None
    correlated: bool
    shaped: bool
    least_length: NotRequired[Finite | None]
    least_along: NotRequired[Finite | None]
    most_along: NotRequired[Finite | None]


class Cause(StoredDescribed):
    entries: Count
    field: bool
    stated: bool
    ranked: bool
    modes: NotRequired[list[str] | None]
    extent: NotRequired[StoredExtent]
    size: NotRequired[Measured]
    step: NotRequired[Finite | None]
    share: NotRequired[Finite | None]
    whole_maps: NotRequired[dict[str, Finite | None]]


class StoredEffects(TypedDict):
    controls: list[Control]
    parameters: list[Cause]
    rank: Count
    measures: Count
    by_mode: NotRequired[bool]
    mesh_unit: NotRequired[str | None]
    crs: NotRequired[str]


class StoredFit(TypedDict):
    misfit: Finite
    regularization: Finite
    count: Count | None
    columns: list[str]
    weighted: NotRequired[list[str]]
    factors: NotRequired[tuple[Measured, Measured]]
    nonlinear: NotRequired[bool]
    integral: NotRequired[bool]
    with_correlation: NotRequired[list[str]]
    with_loss: NotRequired[list[str]]
    own: NotRequired[list[str]]
    loss_variance: NotRequired[Finite]
    correlations: NotRequired[list[Correlated]]
    units: NotRequired[dict[str, str]]


class StoredParameter(TypedDict):
    name: str
    field: bool


class Identified(TypedDict):
    provenance: Provenance


class Document(Identified):
    """result.json. The eigenvalues and the indices are compared with arrays.npz instead."""

    objective: Finite
    gradient_norm: Finite
    alpha: Positive
    lambda_min: Finite
    rank: Count
    engine: str
    hessian_actions: Actions
    seconds: Seconds
    diagnostics: Diagnostics
    settings: StoredSettings
    history: list[Iteration]
    evidence: Evidence
    eigenvalues: Any
    indices: Record
    set_indices: Record
    parameters: list[StoredParameter]
    arrays_sha256: str
    files: NotRequired[list[str]]
    effects: NotRequired[StoredEffects | None]
    fit: NotRequired[StoredFit | None]


Mark = TypedDict("Mark", {"id": str, "as": str})


class Attachment(TypedDict):
    """Any file that a later command adds."""

    belongs_to: Mark


class Header(TypedDict):
    """The header of estimate.npz."""

    pieces: Count
    sizes: list[Count]
    objective: NotRequired[Finite]


class StoredMap(TypedDict):
    """What a `Map` shows, and the number of its domain."""

    kind: str
    title: str
    control: str
    label: str
    parameter: str | None
    unit: str | None
    signed: bool
    deviation: bool
    shape: list[Count]
    density: NotRequired[str | None]
    scope: NotRequired[str | None]
    caveat: str | None
    domain: Count


class MapsHeader(TypedDict):
    """The header of a file of maps."""

    pieces: Count
    rank: Count
    maps: list[StoredMap]
    cells: list[list[Count]]


class Memory(TypedDict):
    """What any optimiser keeps from one iteration to the next."""

    history: list[Iteration]


class OwnMemory(Memory):
    """What ours keeps."""

    radius: Finite | None
    radii: list[Finite | None]
    hessian_actions: Count
    counted: Count
    first_slope: Finite | None
    scale: list[Measured] | None
    quadratic: bool
    seconds: Finite
    idle: Count
    settled: bool
    runs: NotRequired[Count]
    sizes: NotRequired[list[Measured]]
    units: NotRequired[list[Measured]]
    adaptive: NotRequired[bool]
    convex: NotRequired[bool]
    stride: NotRequired[Finite | None]
    factored: NotRequired[bool | None]
    factors: NotRequired[Count]
    shift: NotRequired[Finite]
    soft: NotRequired[bool]
    nullity: NotRequired[Count | None]


class StateHeader(TypedDict):
    """What the header of an unfinished run's state.npz has besides."""

    objective: Finite
    request: StoredRequest
    memory: Memory


class RunNote(TypedDict):
    """An unfinished run's request.json."""

    request: StoredRequest
    force: bool
