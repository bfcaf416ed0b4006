"""Keep what a plug-in tapes apart from the caller's tape."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def fresh_tape(*, annotate: bool) -> Iterator[None]:
    """Work on an empty tape, then restore the working tape and the annotation state."""
    import pyadjoint

    def switch(on: bool) -> None:
        (pyadjoint.continue_annotation if on else pyadjoint.pause_annotation)()

    tape = pyadjoint.get_working_tape()
    annotating = pyadjoint.annotate_tape()
    pyadjoint.set_working_tape(pyadjoint.Tape())
    switch(annotate)
    try:
        yield
    finally:
        # firedrake.adjoint sets the first working tape when it is imported, perhaps just now.
        pyadjoint.set_working_tape(pyadjoint.Tape() if tape is None else tape)
        switch(annotating)
