"""Tables whose LaTeX compiles as it is. This imports pandas, which is slow."""

from __future__ import annotations

import re
import unicodedata
from pathlib import Path
from typing import Any

from pandas import DataFrame, RangeIndex

_SYMBOLS = {
    "−": "-",
    "‖": r"\|",
    "≤": r"\leq",
    "≥": r"\geq",
    "≈": r"\approx",
    "∂": r"\partial",
    "∇": r"\nabla",
    "∞": r"\infty",
    "√": r"\surd",
    "<": "<",
    ">": ">",
    "|": "|",
}
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}
_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _LETTERS.split(), strict=True))


class PaperFrame(DataFrame):
    """A DataFrame with other defaults for `to_latex`, which what is made of it keeps."""

    @property
    def _constructor(self) -> type[PaperFrame]:
        return PaperFrame

    def __reduce__(self) -> tuple[Any, ...]:
        return DataFrame, (DataFrame(self),)  # so that a pickle opens without hdsa-tape

    def to_latex(self, buf: Any = None, *, encoding: str | None = None, **options: Any) -> Any:
        """Write LaTeX that needs only booktabs. With `escape=False`, this is pandas' own.

        Text is escaped, Greek letters and subscripts become commands, a pair becomes a range, and
        numbers have six digits. Row numbers are left out.
        """
        table = DataFrame(self)
        if options.get("escape") is False:
            return table.to_latex(buf, encoding=encoding, **options)
        number = options.get("float_format") or "%.6g"
        write = number if callable(number) else number.__mod__
        usual = {"na_rep": "--", "index": not isinstance(self.index, RangeIndex)}
        table = table.map(lambda c: " to ".join(map(write, c)) if isinstance(c, tuple) else c)
        text = table.to_latex(**usual | options | {"escape": True, "float_format": number})
        # The lines that start a table hold the user's own LaTeX, such as the columns' format.
        lines = text.splitlines(keepends=True)
        text = "".join(own if own.startswith(r"\begin") else _commands(own) for own in lines)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            Path(buf).expanduser().write_text(text, encoding or "utf-8")
        return None


def _commands(text: str) -> str:
    return re.sub(r"[<>|]|[^\x00-\x7f]", lambda found: _command(found[0]), text)


def _command(letter: str) -> str:
    """Return what pdfLaTeX sets as this letter. It knows the Latin ones, and ±, × and °."""
    if letter in _GREEK:
        return rf"\ensuremath{{\{_GREEK[letter]}}}"
    if letter in _SYMBOLS:
        return rf"\ensuremath{{{_SYMBOLS[letter]}}}"
    script = _SCRIPTS.get(unicodedata.decomposition(letter).partition(" ")[0])
    if script:
        return rf"\{script}{{{_commands(unicodedata.normalize('NFKC', letter))}}}"
    return letter
