"""Whether this runs in a notebook, and a line of status there that needs no widgets."""

from __future__ import annotations

import sys
from html import escape
from typing import Any


def notebook_shell() -> Any:
    """Return the IPython shell of a notebook's kernel, or None anywhere else."""
    ipython = sys.modules.get("IPython")
    # Spyder's console has a kernel too, but cannot change what it has shown.
    if ipython is None or "spyder_kernels" in sys.modules:
        return None
    shell = ipython.get_ipython()
    return shell if hasattr(shell, "kernel") else None


class StatusLine:
    """One output of the running cell, which is rewritten in place and is empty in the end."""

    def __init__(self) -> None:
        self._cell: object = None
        self._handle: Any = None

    def show(self, line: str, share: float | None = None) -> None:
        """Replace the line, and draw a bar before it if a share is done. "" leaves nothing."""
        from IPython.display import display

        bar = "" if share is None else f'<progress value="{share:.3f}"></progress> '
        forms = {"text/plain": line, "text/html": line and f"<div>{bar}{escape(line)}</div>"}
        cell = getattr(notebook_shell(), "parent_header", {}).get("msg_id")
        if self._handle is not None and cell == self._cell:
            self._handle.update(forms, raw=True)
        else:
            self._cell = cell
            self._handle = display(forms, raw=True, display_id=True)
