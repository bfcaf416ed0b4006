"""The indices as a pandas table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape.analysis.result import Result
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
