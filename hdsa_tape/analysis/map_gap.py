"""Why a map of standard deviations may have another rms than the one that is quoted.

The error of a field is e = Σ eᵢφᵢ. A sentence or a table has its rms, √(tr(M C)/∫1) for the
covariance C and the mass matrix M. A map has σᵢ = √Cᵢᵢ at the nodes and Σ σᵢφᵢ between them, which
is the standard deviation of e only if the errors of a cell's nodes are wholly correlated.
"""

from __future__ import annotations

from collections.abc import Sequence

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called, figure, in_unit
from hdsa_tape.notes import Note

_ALIKE = 0.03


def gap_notes(subject: str, maps: Sequence[tuple[Record, float, float]]) -> list[Note]:
    """Give both numbers for the field on which they differ most, unless they are alike on all.

    `maps` has each field's control, its quoted rms and that of its map. In `subject`, {} stands
    for the field.
    """
    gaps = [abs(mapped / quoted - 1) if quoted else 0.0 for _, quoted, mapped in maps]
    if max(gaps, default=0.0) <= _ALIKE:
        return []
    control, quoted, mapped = maps[gaps.index(max(gaps))]
    before, _, after = subject.rpartition("{}")
    text = (
        f"The map of {before}{called(control)}{after} has {in_unit(mapped, control, 3)} rms, and "
        f"not the {figure(quoted)} given here. The map interpolates the standard deviations at the "
        "nodes, and the number here is that of the finite-element field over whole cells. They "
        "differ because the error varies within a cell. A finer mesh brings them together; until "
        "then, quote the larger."
    )
    return [Note(text, code="map_gap")]
