"""Record what the installed hdsa-tape answers. tests/reference/README.md says how and when."""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

from support.processes import SETTINGS, main

# As in the tests, and before anything imports NumPy or starts MPI.
for variable, setting in SETTINGS.items():
    os.environ.setdefault(variable, setting)
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

import hdsa_tape as ht  # noqa: E402
from frozen import interface, stored  # noqa: E402
from frozen.comparison import write  # noqa: E402
from frozen.problems import PLATE, SETUPS  # noqa: E402
from frozen.questions import answer, questions_of  # noqa: E402
from support.folders import CHECKOUT  # noqa: E402

# Members with no underscore that the reference does not make public.
_INTERNAL = {
    "analyze()": "expansion evidence impact subspace live",
    "analyze().fit": "columns scaled outlying position describe remarks",
    "analyze().first_order_update()": "space center slope factor",
    "analyze().second_order_update()": "space center duals",
}
# Users get these classes, and do not call them.
_NOT_CALLED = ("Result", "Inversion", "HDSAError", "InputError")


def record_answers(problem):
    write(problem, {question: answer(problem, question) for question in questions_of(problem)})


def record_interface():
    names = {}
    for name in ht.__all__:
        names[name] = None if name in _NOT_CALLED else interface.arguments(getattr(ht, name))
    write("names", {"hdsa_tape": names})

    members = {}
    for owner, instance in interface.instances().items():
        internal = _INTERNAL.get(owner, "").split()
        public = [x for x in dir(instance) if x in interface.OPERATORS or not x.startswith("_")]
        members[owner] = {x: interface.member(instance, x) for x in public if x not in internal}
    write("members", members)

    commands = {f"hdsa-tape {name}": interface.flags(name) for name in interface.commands()}
    write("commands", {"hdsa-tape": interface.flags(), **commands})


def record_folder():
    """Write the stored folder, which must not exist, without its large files."""
    os.chdir(CHECKOUT)
    folder = stored.FOLDER.relative_to(CHECKOUT)
    main("run", PLATE.relative_to(CHECKOUT), "--set", "cells=4", "--out", folder)
    for command, (words, _) in stored.COMMANDS.items():
        main(command, folder, *words)
    problem = ht.build(PLATE, cells=4)  # no command makes a prediction
    ht.invert(problem)
    ht.predict(ht.analyze(problem), SETUPS["mixed"].theta).save(folder)

    shutil.rmtree(folder / "paraview")
    for file in [folder / "report.html", folder / "checkpoint.h5", *folder.glob("samples-*.json")]:
        file.unlink()
    document = folder / "result.json"
    text = document.read_text(encoding="utf-8")
    document.write_text(text.replace(f"{CHECKOUT}/", ""), encoding="utf-8")


def record_report():
    """Record the sections that the decisions add to the stored folder's report."""
    with tempfile.TemporaryDirectory() as directory:
        folder = shutil.copytree(stored.FOLDER, Path(directory) / "copy")
        main("report", folder)
        sections = stored.report_sections(folder)
        for kind in stored.KINDS:
            (folder / f"{kind}.json").unlink()
        main("report", folder)
        others = stored.report_sections(folder)
    write("report", {title: part for title, part in sections.items() if title not in others})


if __name__ == "__main__":
    recorders = {"interface": record_interface, "folder": record_folder, "report": record_report}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=[*SETUPS, *recorders])
    parts = parser.parse_args().parts
    print(f"Recording from {Path(ht.__file__).parent}")
    for part in parts:
        if part in SETUPS:
            record_answers(part)
        else:
            recorders[part]()
