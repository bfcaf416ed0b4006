"""What a computation has to say of itself."""

from __future__ import annotations

from typing import NamedTuple


class Note(NamedTuple):
    """A sentence for the reader. Logic reads its code, and never its text.

    Attributes
    ----------
    text
        The sentence.
    warns
        Whether it is a warning, and not a finding.
    code
        A short name for what it says, which stays the same when the words change.
    """

    text: str
    warns: bool = False
    code: str = ""
