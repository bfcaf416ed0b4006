"""A result in a few lines, for a terminal or a notebook."""

from __future__ import annotations

from html import escape
from textwrap import fill
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hdsa_tape.analysis.result import Result


def summary(result: Result) -> str:
    """Return the set indices, the leading indices and the diagnostics as text."""
    kind = (
        f"The data inform {result.rank} directions (λ ≥ {result.lambda_min:g})."
        if result.settings["projected"]
        else "The indices are unprojected."
    )
    lines = [f"J = {result.objective:.8g}, ‖g‖₂ = {result.gradient_norm:.2e}. {kind}"]
    sets = sorted(result.set_indices.items(), key=lambda entry: -entry[1])
    leading = [(f"{name}[{i}]", value) for name, i, value in result.leading()]
    for title, rows in (("Set indices", sets), ("Leading indices", leading)):
        if rows:
            width = max(len(label) for label, _ in rows)
            lines += ["", title, *(f"  {label:<{width}}  {value:.4g}" for label, value in rows)]
    sentences = [*result.diagnostics["findings"]]
    sentences += [f"Warning: {text}" for text in result.diagnostics["warnings"]]
    lines += ["", "How far to trust this"]
    lines += [fill(s, 100, initial_indent="  - ", subsequent_indent="    ") for s in sentences]
    return "\n".join(lines)


def summary_html(result: Result) -> str:
    """Return the summary for a notebook."""
    return f"<pre>{escape(summary(result))}</pre>"
