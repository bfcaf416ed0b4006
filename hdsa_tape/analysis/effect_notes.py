"""What the effects at a rank rest on, and where they may mislead, from plain data alone."""

from __future__ import annotations

import math
from collections.abc import Iterator

from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.map_gap import gap_notes
from hdsa_tape.analysis.phrases import called, figure, in_unit, percent
from hdsa_tape.analysis.tried import HOLDS, Attempt, Release, Trial
from hdsa_tape.notes import Note

_MAJOR = 0.25  # of the leading effect: a smaller one cannot mislead
_OFF = 1.22  # the factor by which the leading effect may differ from all that happens
_TIE = 0.05


def effect_notes(
    impact: Impact, rank: int, lambda_min: float, trial: Trial | None, *, projected: bool
) -> list[Note]:
    """Return the findings and the warnings on the effects."""
    order = [p for p in impact.order(rank) if impact.parameters[p]["ranked"]]
    if not order:
        return []
    uncounted = list(_uncounted(impact, rank, lambda_min, order)) if rank else []
    on_maps = _on_maps(impact, rank, order)
    if trial is None:
        return uncounted + on_maps
    tried = list(
        _on_trial(impact, rank, trial, order[0], is_explained=bool(uncounted), projected=projected)
    )
    return tried + uncounted + on_maps


def _on_maps(impact: Impact, rank: int, order: list[int]) -> list[Note]:
    """Tell of the first effect in the ranking whose map has another rms than the effect."""
    for p in order:
        known = impact.parameters[p].get("maps")
        if known is None or known["rank"] != rank:
            continue
        maps = []
        for c, mapped in enumerate(known["rms"]):
            is_whole = impact.has_whole_map(c, p)
            quoted = impact.whole_effect(c, p) if is_whole else impact.effect(c, p, rank)
            if mapped is not None:
                maps.append((impact.controls[c], quoted, mapped))
        if notes := gap_notes(f"the effect of {called(impact.parameters[p])} on {{}}", maps):
            return notes
    return []


def trial_sentences(impact: Impact, trial: Trial) -> Iterator[str]:
    """Say how far the leading effect holds, if that is not as far as its error goes."""
    parameter = impact.parameters[impact.number_of(trial.parameter)]
    if trial.holds_up_to < 1:
        yield f"{_limit(trial, parameter['stated'])} {_at_full_size(impact, trial)}".strip()
    if trial.release is not None:
        yield _on_release(impact, trial.release)


def _limit(trial: Trial, is_stated: bool) -> str:
    if not is_stated:
        return "That is a derivative, which may not hold for a change this large."
    if trial.holds_up_to:
        return f"That holds only up to about {figure(trial.holds_up_to, 1)} times this error."
    smallest = min(abs(attempt.multiple) for attempt in trial.attempts)
    return f"That does not hold even for {figure(smallest, 1)} times this error."


def _at_full_size(impact: Impact, trial: Trial) -> str:
    attempts = trial.at_full_size
    if not impact.parameters[impact.number_of(trial.parameter)]["stated"]:
        return ""
    if all(attempt.failure for attempt in attempts):
        return f"At its full size, {attempts[0].failure}."
    control = impact.controls[trial.control]
    one, other = (_outcome(impact, trial, attempt) for attempt in attempts)
    if one is None or other is None:
        signs = ("as stated", "reversed") if other is None else ("reversed", "as stated")
        return (
            f"At its full size and with its sign {signs[0]}, inverting again moves "
            f"{called(control)} {one or other}. With the sign {signs[1]}, a short search found no "
            "minimum nearby."
        )
    remark = ""
    if any(attempt.at_bound for attempt in attempts):
        remark = ", as a bound is reached or lets go"
    return (
        f"At its full size, inverting again moves {called(control)} {one}, and with the opposite "
        f"sign {other}{remark}."
    )


def _outcome(impact: Impact, trial: Trial, attempt: Attempt) -> str | None:
    if attempt.actual is None:
        return None
    return f"by {in_unit(attempt.actual, impact.controls[trial.control], rms=True)}"


def _on_release(impact: Impact, release: Release) -> str:
    parameter = impact.parameters[impact.number_of(release.parameter)]
    control = impact.controls[release.control]
    error = "its error" if parameter["stated"] else "a change of 1"
    return (
        f"A bound lets go when {called(parameter)} is wrong by {figure(release.share, 1)} times "
        f"{error}. At its full size, that moves {called(control)} by "
        f"{in_unit(release.actual, control, rms=True)}."
    )


def _on_trial(
    impact: Impact, rank: int, trial: Trial, leader: int, *, is_explained: bool, projected: bool
) -> Iterator[Note]:
    p = impact.number_of(trial.parameter)
    name = called(impact.parameters[p])
    if len(impact.controls) > 1:
        name += f" on {called(impact.controls[trial.control])}"
    if trial.release is not None:
        yield Note(_on_release(impact, trial.release), warns=True, code="bound_lets_go")
    if p != leader:
        text = (
            f"At this threshold {called(impact.parameters[leader])} leads, whose effect has not "
            f"been tried at its size; that of {name} has. verify tries it."
        )
        yield Note(text, warns=True, code="untried")
    elif trial.holds_up_to < 1:
        # A change of 1 is nobody's error, and the headline has its own caution for it.
        is_stated = impact.parameters[p]["stated"]
        yield Note(_beyond_range(is_stated, name, trial), warns=is_stated, code="nonlinear")
    elif trial.attempts:
        worst = max(attempt.error or 0.0 for attempt in trial.at_full_size)
        to = "to 1%" if worst < 0.01 else f"to {percent(worst)}"
        text = f"Tried at its full size, both ways, the effect of {name} holds {to}."
        pattern = max(attempt.in_place or 0.0 for attempt in trial.at_full_size)
        if HOLDS >= pattern > max(worst, 0.01) and percent(pattern) != percent(worst):
            # verify judges the pattern, so it may find less than this sentence would suggest.
            text = f"{text[:-1]} in size, and to {percent(pattern)} in its pattern."
        if projected and not impact.controls[trial.control]["number"]:
            text += _what_held(trial)
        if len(impact.parameters) > 1:
            text += " The others were not tried; verify does that."
        yield Note(text, code="tried")
        yield from _on_pattern(name, trial)
        if not is_explained:
            yield from _on_all_that_happens(impact, rank, trial)


def _what_held(trial: Trial) -> str:
    text = " That is its part in the informed directions."
    errors = [attempt.in_all for attempt in trial.at_full_size if attempt.in_all is not None]
    if not errors or max(errors) > HOLDS:  # which has its warning
        return text
    return f"{text} Its map shows the whole change, and holds to {percent(max(*errors, 0.01))}."


def _on_pattern(name: str, trial: Trial) -> Iterator[Note]:
    worst = max(trial.at_full_size, key=lambda attempt: attempt.of_map)
    if worst.of_map > HOLDS:
        cause = ", as a bound is reached or lets go" if worst.at_bound else ""
        pattern = "its pattern" if worst.in_all is None else "the pattern of the whole change"
        yield Note(
            f"The size of the effect of {name} holds, but {pattern} is off by "
            f"{percent(worst.of_map)}{cause}. So its map is rough.",
            warns=True,
            code="rough_pattern",
        )


def _beyond_range(is_stated: bool, name: str, trial: Trial) -> str:
    if not is_stated:
        return (
            f"The effect of {name} may not hold for a change of 1. State its deviation, and it is "
            "tried at that size."
        )
    if not trial.holds_up_to:
        return (
            f"The effect of {name} holds at no size that was tried. The model may have a kink at "
            "the estimate, or the derivative is an approximation, as that of Gauss–Newton is."
        )
    return (
        f"The effect of {name} is right to {percent(HOLDS)} only up to about "
        f"{figure(trial.holds_up_to, 1)} times its stated error. So it is rough at that size, and "
        "so may be the standard deviations that the parameters add."
    )


def _on_all_that_happens(impact: Impact, rank: int, trial: Trial) -> Iterator[Note]:
    """Warn if what is left out and what is not linear, each small, add up to too much."""
    p = impact.number_of(trial.parameter)
    c = trial.control
    effect = abs(impact.effect(c, p, rank))
    whole = abs(impact.whole_effect(c, p))
    if not (effect and trial.linear):
        return
    factor = whole / abs(trial.linear) if math.isfinite(whole) else 1.0
    actual = [factor * abs(attempt.actual or 0.0) for attempt in trial.at_full_size]
    if not all(effect / _OFF <= size <= effect * _OFF for size in actual):
        control = impact.controls[c]
        yield Note(
            f"Inverting again, the error of {called(impact.parameters[p])} moves {called(control)} "
            f"by {figure(min(actual), 2)} to {in_unit(max(actual), control, rms=True)} in all, "
            f"where the ranking, in the directions that the data inform, has {figure(effect, 2)}.",
            warns=True,
            code="rough_effect",
        )


def _uncounted(impact: Impact, rank: int, lambda_min: float, order: list[int]) -> Iterator[Note]:
    """Warn where the whole effects tell another story than those in the informed directions."""
    scores = {}
    wholes = {}
    for p in order:
        for c, control in enumerate(impact.controls):
            if math.isfinite(impact.whole_effect(c, p)):
                scale = control["scale"] or 1.0
                scores[p, c] = abs(impact.effect(c, p, rank)) / scale
                wholes[p, c] = abs(impact.whole_effect(c, p)) / scale
    leading = order[0], impact.leading_control(order[0], rank)
    top = max(scores.values(), default=0.0)
    hidden = [key for key in wholes if wholes[key] > max(2 * scores[key], _MAJOR * top)]
    if (
        leading in wholes
        and not scores[leading] / _OFF <= wholes[leading] <= scores[leading] * _OFF
    ):
        hidden.append(leading)
    first = max(wholes, key=wholes.__getitem__, default=leading)
    of_leader = max((size for (p, _), size in wholes.items() if p == order[0]), default=math.inf)
    overtakes = first in wholes and (1 - _TIE) * wholes[first] > of_leader
    if overtakes:
        hidden.append(first)
    rivals = [
        key
        for key in wholes
        if key[0] != order[0] and wholes[key] > max((1 - _TIE) * of_leader, _OFF * scores[key])
    ]
    hidden += rivals
    if not hidden:
        return
    p, c = max(hidden, key=wholes.__getitem__)
    control = impact.controls[c]
    name = called(impact.parameters[p])
    sentences = [
        f"The effect of {name} on {called(control)} is about "
        f"{in_unit(abs(impact.whole_effect(c, p)), control, rms=True)} in all, and "
        f"{figure(abs(impact.effect(c, p, rank)), 2)} is counted: the part in the directions that "
        f"the data inform (λ ≥ {lambda_min:g})."
    ]
    if overtakes:
        sentences.append(f"Counted in full, {called(impact.parameters[first[0]])} would lead.")
    elif rivals:
        rival = called(impact.parameters[rivals[0][0]])
        sentences.append(f"Counted in full, {rival} would be level with the leader.")
    if others := len({parameter for parameter, _ in hidden}) - 1:
        sentences.append(f"Much is left out for {others} more.")
    sentences.append("To count all, lower lambda_min or pass projected=False.")
    yield Note(" ".join(sentences), warns=True, code="not_counted")
