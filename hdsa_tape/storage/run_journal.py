"""What an unfinished run keeps in its folder, so that it can be resumed.

An analysis that was cut short starts again from the estimate. To analyse the last iterate with
other options, give `--estimate DIR/.unfinished/state.npz`.
"""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.records import State
from hdsa_tape.json_values import from_json
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Model, gives_objective
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.containers import checked, read_json, reading, write_json
from hdsa_tape.storage.folder import RESULT, STATE, Folder
from hdsa_tape.storage.rows import RowFile, read_header
from hdsa_tape.storage.schema import Document, OwnMemory, RunNote, StateHeader


class RunJournal:
    """The request of a run and its last iteration.

    Parameters
    ----------
    request
        The part of the provenance that decides the result: `problem`, `options`, `data`,
        `estimate`, `start`, `inversion` and `analysis`.
    """

    def __init__(self, folder: Folder, request: Record) -> None:
        self.folder = folder
        self.request = request
        self._state = folder.work / STATE
        self._note = folder.work / "request.json"

    def claim(self, *, resume: bool, force: bool) -> str:
        """On rank 0, return what is to do in the open folder: "start", "resume" or "nothing"."""
        folder = self.folder
        with reading(folder.path):
            if resume and self.has_state:
                return "resume"
            if resume and self._note.exists():  # stopped before its first iteration
                note = read_json(self._note, RunNote)
                self._require_same(note["request"])
                force = force or note["force"]
            elif resume and self._state.exists():
                self._require_same(self._header()["request"])
            elif resume and folder.finished:
                earlier = self._finished_request()
                if not (force and differences(earlier, self.request)):
                    self._require_same(earlier)
                    return "nothing"
            if resume and self._state.exists():
                self._header()  # A damaged state is named, not silently passed over.
        if not force:
            folder.require_vacant("--force")
        write_json(self._note, {"request": self.request, "force": force})
        return "start"

    @property
    def has_state(self) -> bool:
        """Whether an iteration of this very request is stored."""
        try:
            return not differences(self._header()["request"], self.request)
        except InputError:
            return False

    def withdraw(self) -> None:
        """Forget a request that was refused, so that a corrected one is no other run."""
        with suppress(OSError):
            self._note.unlink()

    def record(self, rows: RowFile, state: State) -> None:
        """Store an iteration in place of the last."""
        notes = {"request": self.request, "memory": state.memory}
        rows.write(self._state, state.z, notes | {"objective": state.history[-1]["objective"]})

    def recall(self, rows: RowFile) -> tuple[State, Record]:
        """Return the last iteration, with its header for `require_objective`."""
        header = on_root(rows.space.comm, self._header)
        return State(rows.read(self._state), header["memory"]), header

    def _finished_request(self) -> Record:
        document = read_json(self.folder.path / RESULT, Document)
        earlier = document["provenance"]
        used = document["settings"]["eigensolver"]
        if self.request["analysis"].get("eigensolver") == "lanczos":
            earlier["analysis"] = (earlier.get("analysis") or {}) | {"eigensolver": used}
        return earlier

    def _header(self) -> Record:
        header = checked(read_header(self._state), self._state, StateHeader)
        memory = header["memory"]
        with reading(self._state):
            if not memory["history"]:
                raise ValueError("its memory.history is empty")
            if "radius" in memory:  # no optimiser of a user's has one
                from_json(OwnMemory, memory, key="memory")
        return header

    def _require_same(self, earlier: Record) -> None:
        if found := differences(earlier, self.request):
            raise InputError(
                f"cannot resume: {self.folder.path} was made with other options "
                f"({'; '.join(found)})"
            )


def differences(earlier: Record, request: Record) -> list[str]:
    """Name what differs between two requests. A file counts by its content, not by its path."""
    if earlier.get("problem") != request["problem"]:
        return [f"the problem was {earlier.get('problem')}, not {request['problem']}"]
    found = []
    for key in ("data", "estimate", "start"):
        old = earlier.get(key) or {}
        new = request.get(key) or {}
        if old.get("sha256") != new.get("sha256"):
            # The data count by the table that was read, so by their flags too.
            other = (
                "another file, or was read with other flags" if key == "data" else "another file"
            )
            found.append(f"--{key} was {other if old else 'not given'}")
    for key in ("options", "inversion", "analysis"):
        old = earlier.get(key) or {}
        new = request[key]
        if new.get("eigensolver") == "lanczos":  # which was the default, and went unrecorded
            old = {"eigensolver": "lanczos"} | old
        found += [
            f"{name} was {old.get(name, 'the default')}, not {new.get(name, 'the default')}"
            for name in old | new
            if old.get(name) != new.get(name)
        ]
    return found


def require_objective(model: Model, z: Array, header: Record, where: Path) -> Linearization:
    """Linearise at a stored point, and refuse if J shows that the problem has changed since."""
    point = model.at(z)
    with reading(where):
        stored = header["objective"]
    # Another partition turns the cells, which changes the error of quadrature on simplices.
    tolerance = 1e-6 if header["pieces"] == model.controls.comm.size else 1e-3
    if not gives_objective(model, point, stored, tolerance):
        raise InputError(
            f"the problem or its data have changed since {where} was made: "
            f"J was {stored:.10g} and is now {point.objective:.10g}"
        )
    return point
