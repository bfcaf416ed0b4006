"""A result as pandas tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.report.amounts import error_size
from hdsa_tape.report.figures import AXES

if TYPE_CHECKING:
    from pandas import DataFrame


def to_df(result: Result) -> DataFrame:
    """Return the columns of indices.csv: parameter, position, index, and any of x, y, z.

    On several ranks, each gets the whole table.
    """
    import pandas as pd

    tables = []
    for name, values in result.indices.items():
        places = result.locations.get(name)
        columns = {"index": values} | dict(
            zip(AXES, () if places is None else places.T, strict=False)
        )
        comm = result.expansion.comm
        if comm is not None and name in result.expansion.fields:
            columns = {key: np.concatenate(comm.allgather(own)) for key, own in columns.items()}
        positions = np.arange(len(columns["index"]))
        tables.append(pd.DataFrame({"parameter": name, "position": positions, **columns}))
    if not tables:
        return pd.DataFrame(columns=["parameter", "position", "index"])
    return pd.concat(tables, ignore_index=True)


def effects(result: Result) -> DataFrame:
    """Return a row for each parameter and control. See `Result.effects`."""
    from hdsa_tape.answers.latex import PaperFrame  # slow

    impact = result.impact
    rows = []
    for name, score in result.ranking.items():
        if impact is None:  # stored by the first release, which knew the set index alone
            rows.append({"parameter": name, "control": "estimate", "score": score})
            continue
        parameter = impact.parameters[impact.number_of(name)]
        words = {"label": parameter.get("label"), "error": error_size(parameter, impact.mesh_unit)}
        for control, row in zip(impact.controls, impact.rows(name, result.rank), strict=True):
            about = {"parameter": name, "control": control["name"], "unit": control["unit"]}
            if not result.settings["projected"]:
                row["whole_largest"] = row["largest"]
            rows.append(about | row | words)
    numbers = ["change", "relative", "standard_errors", "rms", "largest", "score"]
    numbers += ["whole", "whole_largest"]
    return PaperFrame(rows, columns=["parameter", "control", "unit", *numbers, "label", "error"])


def estimates(result: Result) -> DataFrame:
    """Return a row for each control that is a number."""
    from hdsa_tape.answers.latex import PaperFrame  # slow

    rows = [own for own in (result.impact.controls if result.impact else ()) if own["number"]]
    table = PaperFrame(rows, columns=["name", "label", "unit", "value", "standard_error"])
    return table.astype({"value": float, "standard_error": float}).set_index("name")
