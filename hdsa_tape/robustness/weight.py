"""`choose_weight`: how strong the regularisation should be, and what that does to the ranking."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import linearize_again, model_behind, problem_behind
from hdsa_tape.analysis.pipeline import Settings
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.idle import holding_idle
from hdsa_tape.linalg.semidefinite import factorize
from hdsa_tape.model import Linearization, Model, Regularization
from hdsa_tape.problem.bounds import Bounds, bounds_of
from hdsa_tape.problem.inverse_problem import InverseProblem, model_of
from hdsa_tape.progress import Progress
from hdsa_tape.robustness import weight_rules as rules
from hdsa_tape.robustness.continuation import Lost
from hdsa_tape.robustness.weight_path import Station, WeightPath
from hdsa_tape.uncertainty.data import count_data

if TYPE_CHECKING:
    from pandas import DataFrame

_FAINT = 0.3  # the curvature of a bend that takes two decades to turn by a right angle
_SPELLINGS = {"morozov": "discrepancy", "discrepancyprinciple": "discrepancy"}
_RULES = {
    "discrepancy": "the discrepancy principle",
    "lcurve": "the L-curve",
    "evidence": "the evidence",
}


@dataclass(frozen=True, eq=False, repr=False)
class WeightChoice(Decision):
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

    kind = "weight"
    weight: float
    rule: str
    estimate: Estimate
    ranking: dict[str, float]

    @property
    def curve(self) -> DataFrame:
        """A row for each weight that was tried, in rising order.

        The columns are `weight`, `misfit` (M), `regularization` (R, without the weight),
        `criterion`, `rank`, `held` (the entries on a bound), `leader` and `ranking`.
        """
        from pandas import DataFrame  # slow

        return DataFrame(self._record["curve"])

    @property
    def model_runs(self) -> int:
        """The forward runs that it took."""
        return self._record["model_runs"]


def rule_named(rule: object) -> str:
    """Return the name of a rule, however it is spelt."""
    name = re.sub(r"[-_ ]", "", rule.lower()) if isinstance(rule, str) else None
    name = _SPELLINGS.get(name or "", name)
    return validation.choice("rule", name if name in _RULES else rule, list(_RULES))


def choose_weight(
    problem: InverseProblem | Result,
    rule: str = "discrepancy",
    *,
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
        "discrepancy" fits the data as closely as their noise allows: 2M = n. "lcurve" takes the
        corner of ln R against ln M, and needs no noise level. "evidence" makes the data most
        likely, by minimising M + γR + ½ Σ log(1 + λ); R must be a Gaussian prior.
    data_count
        n, for the discrepancy principle. By default, the number of the problem's data.
    lambda_min
        The threshold of the rankings, as for `analyze`. By default 1, or that of the result.
    engine
        "auto", "frozen" or "replay". A result keeps its own.
    progress
        Whether to show the progress on stderr.
    """
    rule = rule_named(rule)
    given = problem if isinstance(problem, Result) else None
    count = None if data_count is None else validation.whole("data_count", data_count, 1)
    settings = Settings()
    norm = None
    if isinstance(problem, Result):
        result = problem
        problem = problem_behind(problem)
        model = model_behind(result)
        norm = result.live.weight
        start = linearize_again(result, model).z
        settings = Settings(result.lambda_min, projected=result.settings["projected"])
    else:
        model = model_of(problem, engine)
        start = model.current()
    if lambda_min is not None:
        settings = replace(settings, lambda_min=validation.positive("lambda_min", lambda_min))
    if rule == "discrepancy" and not (count or problem.data or problem.observations is not None):
        raise InputError(
            "The discrepancy principle needs the number of data, which this problem does not "
            'state. Pass it as data_count=, or use rule="lcurve" or rule="evidence".'
        )
    bounds = bounds_of(problem, model.controls)
    point = model.linearize(start if bounds is None else bounds.clip(start))
    if point.regularization is None:
        raise InputError(
            "There is no regularisation to weigh. If J holds one, pass it as regularization=."
        )
    least, warnings = _prior(model, point, bounds) if rule == "evidence" else (0.0, [])
    del point

    with Progress("Weight", enabled=progress) as bar:
        path = WeightPath(
            problem, model, start, bounds, settings=settings, norm=norm,
            determinant=rule == "evidence", least=least,
            report=lambda t: bar.update(None, f"{math.exp(t):.3g} times the present weight"),
        )  # fmt: skip
        try:
            present = path.at(0.0)
        except Lost as error:
            raise AnalysisError(
                f"{error} The search starts from there. If R is very weak, multiply it by 100 in "
                "the model and choose again."
            ) from error
        home = given or cast(Result, path.first)
        score: rules.Score
        if rule == "discrepancy":
            n = count = count or count_data(home)
            chosen = rules.by_discrepancy(path, present, n)

            def score(b: Any) -> float:
                return 2 * b.misfit / n

        elif rule == "lcurve":
            chosen = rules.by_lcurve(path, present)
            score = rules.curvature
        else:
            chosen = rules.by_evidence(path, present)
            score = rules.log_evidence
        warnings += [f"The curve ends early: {cause}." for cause in rules.flank(path, chosen)]

    record: Record = {
        "rule": rule,
        "weight": math.exp(chosen.t),
        "data_count": count,
        "hessian_actions": path.cost["actions"],
        "model_runs": path.cost["runs"],
        "curve": [_row(station, score, least) for station in path.stations],
    }
    record |= _words(record, path, chosen, present, warnings)
    estimate = home.live.to_object(chosen.z)
    maps = {"The estimate at the chosen weight": chosen.z}
    return WeightChoice(record, home, record["weight"], rule, estimate, chosen.ranking, _maps=maps)


def _prior(model: Model, point: Linearization, bounds: Bounds | None) -> tuple[float, list[str]]:
    """Return the least value of R, which is no part of a prior's density, and any warning."""
    space = model.controls
    probe = space.random(1, seed=0)
    plain = cast(Regularization, point.regularization)
    curvature = cast(
        Regularization, holding_idle(space, point, lambda: point.misfit_hessian(probe))
    )
    factors = factorize(space, curvature.apply, curvature.factorize)
    if nullity := factors.null.shape[1]:
        raise InputError(
            "The evidence needs a regularisation that is a proper prior. This one is singular: "
            f"it leaves {nullity} direction{'s' * (nullity > 1)} of the controls free. Add a small "
            'multiple of their squared L² norm, or use rule="discrepancy" or rule="lcurve".'
        )
    slope = point.regularization_gradient
    value = point.regularization_value
    least = value - float(space.inner(slope, factors.solve(slope[:, None])[:, 0])) / 2
    image = plain.apply(probe)
    nearby = point.z + 1e-4 * space.spread(model.typical()) * probe[:, 0]
    other = model.linearize(nearby if bounds is None else bounds.clip(nearby)).regularization
    change = cast(Regularization, other).apply(probe) - image
    if space.norm(change[:, 0]) <= 1e-12 * space.norm(image[:, 0]):
        return least if abs(least) > 1e-8 * abs(value) else 0.0, []
    return 0.0, [
        "The regularisation is not quadratic, so it is no Gaussian prior. The evidence takes it "
        "for one about each estimate, with a least value of 0, and may be far off."
    ]


def _row(station: Station, score: rules.Score, least: float) -> Record:
    weight = math.exp(station.t)
    leader = next(iter(station.ranking), None)
    return {
        "weight": weight,
        "misfit": float(station.exact.misfit),
        "regularization": float(station.exact.penalty / weight + least),
        "criterion": float(score(station.exact)),
        "rank": station.rank,
        "held": station.held,
        "leader": leader if any(station.ranking.values()) else None,
        "ranking": {name: float(size) for name, size in station.ranking.items()},
    }


def _words(
    record: Record, path: WeightPath, chosen: Station, present: Station, warnings: list[str]
) -> dict[str, list[str]]:
    rule = record["rule"]
    rows = record["curve"]
    there, here = (next(r for r in rows if r["weight"] == math.exp(s.t)) for s in (chosen, present))
    why = {
        "discrepancy": f"There the model fits the {record['data_count']} data as closely as their "
        f"standard deviations allow: 2M/n is 1, and at the present weight {here['criterion']:.3g}.",
        "lcurve": "That is the corner: a smaller weight makes the estimate much rougher for little "
        "gain in the fit, and a larger one costs much of the fit.",
        "evidence": "There the data are most likely: the log of their density is "
        f"{there['criterion'] - here['criterion']:.3g} above that at the present weight.",
    }[rule]
    findings = [f"By {_RULES[rule]}, multiply the regularisation by {record['weight']:.3g}.", why]
    if there["leader"] and len(there["ranking"]) > 1:
        same = here["leader"] == there["leader"]
        now = f", {'as' if same else 'and ' + str(here['leader'] or 'none')} at the present one"
        findings.append(f"At that weight {there['leader']} leads the ranking{now}.")
        near = [r for r in rows if abs(math.log(r["weight"]) - chosen.t) <= rules.FLANK]
        if others := [r for r in near if r["leader"] not in (None, there["leader"])]:
            other = min(others, key=lambda r: abs(math.log(r["weight"]) - chosen.t))
            warnings.append(
                f"The leader depends on the weight: at {other['weight'] / there['weight']:.2g} "
                f"times the chosen one it is {other['leader']}."
            )
        elif len(near) > 1:
            findings.append(
                f"It leads at every weight tried from {near[0]['weight']:.3g} to "
                f"{near[-1]['weight']:.3g} at which the data inform any direction."
            )
    if rule == "evidence" and any(station.held for station in path.stations):
        warnings.append(
            "The evidence counts the entries on a bound as known, so it is only an approximation."
        )
    if rule == "lcurve" and there["criterion"] < _FAINT:
        warnings.append(
            f"The corner is faint, with a curvature of {there['criterion']:.2g}, so it says little "
            "about the weight. Compare another rule."
        )
    if rule == "lcurve" and len({s.held for s in path.stations if abs(s.t - chosen.t) < 1}) > 1:
        warnings.append(
            "Entries reach or leave a bound near the corner. That puts kinks in the L-curve, so "
            "the corner may be off by a factor of about 2."
        )
    if any(station.limit_reached for station in path.stations):
        warnings.append(
            "At some weights the eigensolver stopped at its limit, so the rankings there, and the "
            "evidence, are rough."
        )
    findings.append(
        f"This took {len(rows)} inversions, with {record['model_runs']} model runs and "
        f"{record['hessian_actions']} Hessian actions. The problem keeps its present weight."
    )
    return {"findings": findings, "warnings": warnings}
