"""How weight.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.report.figures import Series, chart
from hdsa_tape.report.markup import Html, Table

TITLE = "The weight of the regularisation"
_CRITERIA = {"discrepancy": "2M/n", "lcurve": "Curvature", "evidence": "Log evidence"}
_MOST_CURVES = 5
_AXIS = "factor on the regularisation"


def _chosen(record: Record) -> Record:
    return next(row for row in record["curve"] if row["weight"] == record["weight"])


def tables(record: Record) -> Iterator[Table]:
    def label(row: Record) -> str:
        notes = ["present"] * (row["weight"] == 1) + ["chosen"] * (row is chosen)
        return f"{row['weight']:.3g}" + f" ({', '.join(notes)})" * bool(notes)

    rows = record["curve"]
    chosen = _chosen(record)
    columns = {"misfit": "Misfit M", "regularization": "Regularisation R"}
    columns |= {"criterion": _CRITERIA[record["rule"]], "rank": "Informed directions"}
    columns |= {"held": "On a bound"} if any(row["held"] for row in rows) else {}
    yield Table(
        "The weights that were tried",
        ["Factor", *columns.values()],
        [[label(row), *(row[key] for key in columns)] for row in rows],
    )
    names = list(chosen["ranking"])[:_MOST_CURVES]
    yield Table(
        "The effects of the leading parameters",
        ["Factor", "Leader", *names],
        [[label(row), row["leader"], *map(row["ranking"].get, names)] for row in rows if names],
    )


def figures(record: Record) -> Iterator[Html]:
    def curve(x: str, y: str) -> list[Series]:
        return [
            Series([row[x] for row in rows], [row[y] for row in rows], "tried", "both"),
            Series([chosen[x]], [chosen[y]], "chosen", "points"),
        ]

    rows = record["curve"]
    chosen = _chosen(record)
    name = _CRITERIA[record["rule"]]
    logy = record["rule"] == "discrepancy" and min(row["criterion"] for row in rows) > 0
    title = f"{name} against the weight"
    yield chart(
        title, curve("weight", "criterion"), xlabel=_AXIS, ylabel=name, logx=True, logy=logy
    )
    if min(row[key] for row in rows for key in ("misfit", "regularization")) > 0:
        series = curve("misfit", "regularization")
        yield chart(
            "The L-curve",
            series,
            xlabel="misfit M",
            ylabel="regularisation R",
            logx=True,
            logy=True,
        )
    effects = []
    for name in list(chosen["ranking"])[:_MOST_CURVES]:
        own = [(row["weight"], row["ranking"][name]) for row in rows if row["ranking"].get(name)]
        if own:
            weights, sizes = zip(*own, strict=True)
            effects.append(Series(weights, sizes, name, "both"))
    if effects:
        title = "The ranking along the weight"
        yield chart(title, effects, xlabel=_AXIS, ylabel="effect", logx=True, logy=True)
