"""`choose_weight`: how strong the regularisation should be, and what that does to the ranking."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, cast

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.solution import Setup
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.decisions import method_notes, names
from hdsa_tape.decisions.weight import rules
from hdsa_tape.decisions.weight.corners import Corners, find_corners
from hdsa_tape.decisions.weight.path import WIDEST, PathPoint, Span, WeightPath
from hdsa_tape.decisions.weight.summary import (
    ESTIMATE_MAP,
    RULES,
    TriedWeight,
    WeightSearch,
    WeightSummary,
)
from hdsa_tape.derivatives.engines.choice import ENGINES
from hdsa_tape.errors import AnalysisError, InputError, OptionError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.inversion.follow import NoMinimizerError
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Linearization, Model, Regularization
from hdsa_tape.problem.bounds import bounds_of
from hdsa_tape.problem.inverse_problem import InverseProblem
from hdsa_tape.progress import Progress, reported
from hdsa_tape.uncertainty.data import count_data
from hdsa_tape.uncertainty.prior import factorize_prior, prior_minimum

if TYPE_CHECKING:
    from pandas import DataFrame

_SPELLINGS = {"morozov": "discrepancy", "discrepancyprinciple": "discrepancy"}


@dataclass(frozen=True, eq=False, repr=False)
class WeightChoice(Answer):
    """The outcome of `choose_weight`.

    Attributes
    ----------
    weight
        γ, the factor by which to multiply the problem's present R.
    rule
        "discrepancy", "lcurve" or "evidence".
    estimate
        The minimiser of M + γR: a Function or a float, or a list of them for several controls.
    ranking
        The parameters' effects there, as in `Result.ranking`.
    """

    _summary: WeightSummary
    estimate: Estimate

    @property
    def weight(self) -> float:
        return self._summary.weight

    @property
    def rule(self) -> str:
        return self._summary.rule

    @property
    def ranking(self) -> dict[str, float]:
        return dict(self._summary.chosen.ranking)

    @property
    def searched(self) -> tuple[float, float]:
        """The least and the largest factor searched: the L-curve's range, or else those tried."""
        low, high = self._summary.searched
        return low, high

    @property
    def corners(self) -> list[float]:
        """The factor at each corner of the L-curve, in rising order; none for another rule."""
        return list(self._summary.corners)

    @property
    def curve(self) -> DataFrame:
        """A row for each weight that was tried, in rising order.

        The columns are `weight`, `misfit` (M), `regularization` (R, without the weight),
        `criterion`, `rank`, `held` (the entries on a bound), `leader` and `ranking`.
        """
        from pandas import DataFrame  # slow

        return DataFrame([asdict(row) for row in self._summary.curve])

    @property
    def model_runs(self) -> int:
        """The forward runs that it took."""
        return self._summary.model_runs


def rule_named(rule: object) -> str:
    """Return the name of a rule, however it is spelt."""
    name = re.sub(r"[-_ ]", "", rule.lower()) if isinstance(rule, str) else None
    name = _SPELLINGS.get(name or "", name)
    return validation.choice("rule", name if name in RULES else rule, list(RULES))


def span_of(between: Sequence[float] | None) -> Span:
    """Return the range of t = ln γ between two factors, or refuse them."""
    if between is None:
        return WIDEST
    factors = validation.as_array(list(between)) if validation.is_listed(between) else None
    low = high = 0.0
    if factors is not None and factors.shape == (2,) and (factors > 0).all():
        low, high = map(math.log, factors)
    if not WIDEST.low - 1e-9 <= low < high <= WIDEST.high + 1e-9:
        raise OptionError(
            "{} takes two factors on the present weight, the smaller first, from 1e-12 to 1e12. "
            "Further out, rounding would decide; multiply R in the model instead.",
            ("between", None),
        )
    return Span(low, high)


@interrupts_held()
@reported("Weight")
def choose_weight(
    problem: InverseProblem | Result,
    rule: str = "discrepancy",
    *,
    between: Sequence[float] | None = None,
    data_count: int | None = None,
    lambda_min: float | None = None,
    engine: str = "auto",
    progress: bool = True,
) -> WeightChoice:
    """Choose the factor γ in M + γR, and rank the parameters at the weights around it.

    The estimate is followed from one weight to the next, within the problem's bounds. The tape
    stays as it is: to use the weight, multiply R by it in the model.

    Parameters
    ----------
    problem
        The taped problem, which need not be inverted yet, or what `analyze` returned for it.
    rule
        "discrepancy" fits the data as closely as their noise allows: 2M = n, or under a loss χ² = 1
        over the readings that are no outliers. "lcurve" takes the sharpest corner of ln R against
        ln M, and needs no noise level. "evidence" makes the data most likely, by minimising
        M + γR + ½ Σ log(1 + λ); R must be a Gaussian prior.
    between
        The least and the largest γ to search. By default the L-curve takes the range from the
        eigenvalues, and the other rules go as far as they need.
    data_count
        n, for the discrepancy principle. By default, the number of the problem's data.
    lambda_min
        The threshold of the rankings, as for `analyze`. By default 1, or that of the result.
    engine
        "auto", "frozen" or "replay", as for `analyze`. A result keeps its own.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    The discrepancy principle and the evidence need M = ½ Σ (residual/σ)², with the true σ of each
    reading, and warn if M is known to be of another kind. The evidence climbs to one maximum, and
    looks for no other. The L-curve names all its corners in a warning; to take another than the
    sharpest, give a range that holds it alone. Under bounds it has kinks, and the evidence is an
    approximation.

    A rule whose answer lies outside `between` refuses. The present weight is always inverted too.
    The rankings have about two digits. Very weak weights make a nonlinear model slow to invert.
    """
    rule = rule_named(rule)
    span = span_of(between)
    given = problem if isinstance(problem, Result) else None
    count = validation.optional(validation.whole, "data_count", validation.counted(data_count), 1)
    lambda_min = validation.optional(validation.positive, "lambda_min", lambda_min)
    validation.choice("engine", engine, ENGINES)
    progress = validation.flag("progress", progress)
    if isinstance(problem, Result):
        solution = solution_of(problem)
        model = solution.current_model()
        bounds = bounds_of(solution.problem, model.controls)
        setup = Setup(solution.problem, model, bounds, solution.measure)
        start = solution.point_of(model).z
        settings = replace(solution.settings, lambda_min=problem.lambda_min, lambda_floor=None)
        settings = replace(settings, alpha=None)
        if settings.eigensolver != "capped":  # whose limit is on its memory
            settings = replace(settings, max_actions=None)
        if settings.eigensolver == "randomized":  # it cannot be asked for fewer digits
            settings = replace(settings, eigensolver="lanczos")
        problem = solution.problem
    else:
        setup = Setup.of(problem, engine)
        model = setup.model
        start = model.current()
        settings = Settings()
    if lambda_min is not None:
        settings = replace(settings, lambda_min=lambda_min)
    if rule == "discrepancy" and not (count or problem.data or problem.observations is not None):
        raise OptionError(
            "The discrepancy principle needs the number of data, which this problem does not "
            "state. Pass it as {}, or use {} or {}.",
            ("data_count", None),
            ("rule", "lcurve"),
            ("rule", "evidence"),
        )
    point = model.at(within(setup.bounds, start))
    if point.regularization is None:
        raise InputError(
            "There is no regularisation to weigh. If J holds one, pass it as regularization=."
        )
    least = 0.0
    quadratic = True
    if rule == "evidence":
        least, quadratic = _prior(model, point, setup.bounds)
    del point

    with Progress("Weight", enabled=progress) as bar:
        path = WeightPath(
            setup,
            start,
            span=span,
            settings=settings,
            determinant=rule == "evidence",
            least=least,
            report=lambda t: bar.update(None, f"{math.exp(t):.3g} times the present weight"),
        )
        try:
            present = path.at(0.0)
        except NoMinimizerError as error:
            raise AnalysisError(
                f"{error} The search starts from there. If R is very weak, multiply it by 100 in "
                "the model and choose again."
            ) from error
        home = given or cast(Result, path.first)
        corners = Corners([], span, [])
        if rule == "discrepancy":
            count = count or count_data(home.solution)
            chosen = rules.by_discrepancy(path, present, count)
        elif rule == "lcurve":
            corners = find_corners(path, present)
            chosen = corners.sharpest
        else:
            chosen = rules.by_evidence(path, present)
        early_ends = list(dict.fromkeys(corners.causes + rules.fill_sides(path, chosen)))

    curve = [_row(point, _criterion(rule, point, count), least) for point in path.points]
    searched = [math.exp(t) for t in corners.searched]
    if rule != "lcurve":  # these go to their answer, and survey no range
        tried = [point.t for point in path.points if span.clip(point.t) == point.t]
        searched = [math.exp(min(tried)), math.exp(max(tried))]
    summary = WeightSummary(
        rule=rule,
        weight=math.exp(chosen.t),
        data_count=count,
        hessian_actions=path.cost.actions,
        model_runs=path.cost.runs,
        curve=curve,
        searched=searched,
        corners=[math.exp(corner.t) for corner in corners.points],
        by_fit=rule == "discrepancy" and path.by_fit,
        measure=home.impact.measure_name() if home.impact else None,
    )
    nearby = [row for row in curve if abs(math.log(row.weight) - chosen.t) <= rules.NEARBY]
    search = WeightSearch(
        quadratic=quadratic,
        on_noise=[] if rule == "lcurve" else method_notes.of_noise(home, "This choice rests"),
        early_ends=early_ends,
        nearby=nearby,
        labels=names.of_parameters(home),
        kinked=len({p.active for p in path.points if abs(p.t - chosen.t) < 1}) > 1,
        limit_reached=any(point.limit_reached for point in path.points),
        evidence_error=chosen.evidence_error,
    )
    estimate = setup.controls.to_object(chosen.z)
    maps = {ESTIMATE_MAP: ControlMap(chosen.z)}
    return WeightChoice(summary.explained(search), home, estimate, _maps=maps)


def _prior(model: Model, point: Linearization, bounds: Bounds | None) -> tuple[float, bool]:
    """Return R's least value, which is no part of a prior's density, and if R is quadratic."""
    space = model.controls
    probe = space.random(1, seed=0)
    plain = cast(Regularization, point.regularization)
    factors = factorize_prior(space, point)
    if nullity := factors.null.shape[1]:
        raise OptionError(
            "The evidence needs a regularisation that is a proper prior. This one is singular: "
            f"it leaves {counted(nullity, 'direction')} of the controls free. Add a small "
            "multiple of their squared L² norm, or use {} or {}.",
            ("rule", "discrepancy"),
            ("rule", "lcurve"),
        )
    move = space.spread(model.typical())[:, None] * probe
    image = plain.apply(move)
    nearby = point.z + 1e-4 * move[:, 0]
    other = model.at(within(bounds, nearby)).regularization
    change = cast(Regularization, other).apply(move) - image
    if all(space.sizes(change[:, 0]) <= 1e-12 * space.sizes(image[:, 0])):
        return prior_minimum(space, point, factors)[1], True
    return 0.0, False


def _criterion(rule: str, point: PathPoint, count: int | None) -> float:
    if rule == "discrepancy":
        return point.squares / cast(int, count)
    score = rules.curvature if rule == "lcurve" else rules.log_evidence
    return float(score(point.exact))


def _row(point: PathPoint, criterion: float, least: float) -> TriedWeight:
    weight = math.exp(point.t)
    return TriedWeight(
        weight=weight,
        misfit=float(point.exact.misfit),
        regularization=float(point.exact.penalty / weight + least),
        criterion=criterion,
        rank=point.rank,
        held=point.active,
        leader=next(iter(point.ranking)) if any(point.ranking.values()) else None,
        ranking={name: float(size) for name, size in point.ranking.items()},
    )
