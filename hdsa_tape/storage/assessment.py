"""The effects and the fit of a result: their records in result.json, and their arrays.

With i a parameter's place and c a control's, arrays.npz holds:

    effect_loads_i     (k, m)                  the factor of parameter i
    effect_sizes_c     (m, k)                  times that, its effect on control c
    effect_measures_c  (m, k)                  times that, the score by which it is ranked
    effect_largest     (parameters, controls)  the peak of the informed effect's map
    effect_whole       (parameters, controls)  the effect with nothing left out, or NaN; optional
    fit_COLUMN         (readings,)             a column of the residuals
    fit_COLUMN_words                           for a column of text, the words that it numbers

The k columns stand for the eigenvectors. If `effects.by_mode` is false, they stand for changes of
the estimate at the result's own threshold. `Impact` has the formulas.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.fit import NAMES, Fit
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.result import Result
from hdsa_tape.json_values import to_json
from hdsa_tape.linalg.space import Array

_FACTORS = ("loads", "sizes", "measures")
_OF_NOISE = ("with_correlation", "with_loss", "own", "loss_variance", "correlations")


def records(result: Result) -> Record:
    """Return the keys `effects` and `fit` of result.json, if the result has them."""
    impact = result.impact
    fit = result.fit
    found = {}
    if impact is not None:
        found["effects"] = {
            "controls": impact.controls,
            "parameters": impact.parameters,
            "rank": impact.rank,
            "measures": len(impact.measures),
            "mesh_unit": impact.mesh_unit,
            "table": {name: impact.rows(name, result.rank) for name in result.ranking},
        }
        if impact.crs is not None:
            found["effects"]["crs"] = impact.crs
        if not impact.by_mode:
            found["effects"]["by_mode"] = False
    if fit is not None:
        found["fit"] = {key: getattr(fit, key) for key in ("misfit", "regularization", "count")}
        found["fit"] |= {"chi_squared": fit.chi_squared, "columns": list(fit.columns)}
        found["fit"] |= {"weighted": list(fit.weighted), "factors": list(fit.factors)}
        found["fit"] |= {"nonlinear": fit.nonlinear, "integral": fit.integral}
        found["fit"] |= {key: to_json(getattr(fit, key)) for key in _OF_NOISE}
        if fit.units:
            found["fit"]["units"] = fit.units
    return found


def arrays(result: Result) -> Iterator[tuple[str, Array]]:
    """Yield their arrays by name. A column of text is stored as its words and their numbers."""
    if result.impact is not None:
        yield "effect_largest", result.impact.largest
        if result.impact.whole is not None:
            yield "effect_whole", result.impact.whole
        for key in _FACTORS:
            for i, factor in enumerate(getattr(result.impact, key)):
                yield f"effect_{key}_{i}", factor
    if result.fit is None:
        return
    for key, column in result.fit.columns.items():
        if key in NAMES:
            words = {word: i for i, word in enumerate(dict.fromkeys(column))}
            yield f"fit_{key}_words", np.array(list(words), dtype=str)
            column = np.array([words[word] for word in column], dtype=np.int32)
        yield f"fit_{key}", column


def restore(document: Record, archive: Mapping[str, Array]) -> tuple[Impact | None, Fit | None]:
    """Invert `records` and `arrays`."""
    impact = fit = None
    if effects := document.get("effects"):
        counts = len(effects["parameters"]), len(effects["controls"]), effects["measures"]
        loads, sizes, measures = (
            [archive[f"effect_{key}_{i}"] for i in range(count)]
            for key, count in zip(_FACTORS, counts, strict=True)
        )
        impact = Impact(
            controls=effects["controls"],
            parameters=effects["parameters"],
            loads=loads,
            sizes=sizes,
            measures=measures,
            rank=effects["rank"],
            largest=archive["effect_largest"],
            whole=archive.get("effect_whole"),
            mesh_unit=effects.get("mesh_unit"),
            crs=effects.get("crs"),
            by_mode=effects.get("by_mode", True),
        )
    if stored := document.get("fit"):
        columns = {key: archive[f"fit_{key}"] for key in stored["columns"]}
        for key in columns.keys() & NAMES:
            columns[key] = archive[f"fit_{key}_words"].astype(object)[columns[key].astype(int)]
        fit = Fit(
            float(stored["misfit"]),
            float(stored["regularization"]),
            stored["count"],
            columns,
            weighted=tuple(stored.get("weighted", ())),
            factors=tuple(stored.get("factors", (1.0, 1.0))),
            nonlinear=stored.get("nonlinear", False),
            integral=stored.get("integral", False),
            with_correlation=tuple(stored.get("with_correlation", ())),
            with_loss=tuple(stored.get("with_loss", ())),
            own=tuple(stored.get("own", ())),
            loss_variance=stored.get("loss_variance", 1.0),
            correlations=tuple(stored.get("correlations", ())),
            units=stored.get("units", {}),
        )
    return impact, fit
