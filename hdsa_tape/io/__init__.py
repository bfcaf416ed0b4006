"""Results on disk. Reading one needs neither Firedrake nor MPI."""

from hdsa_tape.io.document import load
from hdsa_tape.io.store import save

__all__ = ["load", "save"]
