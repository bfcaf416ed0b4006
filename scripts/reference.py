"""Write the list of public names in docs/reference.md from the code.

    .venv/bin/python scripts/reference.py

It is also a hook of MkDocs, which puts the whole docstrings in the place of that list.
"""

from __future__ import annotations

import inspect
import json
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from types import FunctionType
from typing import Any

import hdsa_tape

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
MARK = "<!-- Run `.venv/bin/python scripts/reference.py` to write the rest of this page. -->\n"

# Names within hdsa_tape. One with a module is returned to users, who need not import it.
# A public name that is not here joins the section of a neighbour in its package.
SECTIONS = {
    "Describe a problem": """
        InverseProblem Parameter Matern check problem.derivative_check.Checks
        problem.derivative_check.Row register build""",
    "Read data": "read_observations read_field Observations Sensors Correlation",
    "Run the study": """
        invert Inversion inversion.records.State analyze Result analysis.fit.Fit
        analysis.updates.FirstOrderUpdate analysis.updates.SecondOrderUpdate load""",
    "Ask more of a result": """
        Answer verify Verification refine Refinement choose_weight WeightChoice
        global_indices GlobalIndices predict Prediction forecast Forecasts budget Budget Spread
        posterior Posterior sample_posterior PosteriorSamples influence Influence
        marginalize Marginal place_sensors Placement discrepancy Discrepancy""",
    "Bring your own": """
        linearize problem.derivatives.Derivatives Curvature curvature.protocol.Informed
        problem.covariance.Covariance linalg.space.Space Measure analysis.measure.Size
        Eigenproblem Minimization Term Note Chart Series Located ControlMap""",
    "Errors": "HDSAError InputError TapeError SolveError AnalysisError",
}
# The public members of classes that also have internal ones.
MEMBERS = {
    "State": "iteration history",
    "Fit": "chi_squared residuals outliers",
    "FirstOrderUpdate": "__call__ gradient hessian plot",
    "SecondOrderUpdate": "__call__ gradient hessian plot",
    "Curvature": "solve derivative adjoint informed",
    "Informed": "project",
    "Covariance": "apply root diagonal",
    "Space": "split to_object from_object from_names",
    "Measure": "sizes norm",
    "Eigenproblem": "misfit regularization solve",
    "Minimization": "at",
}
INTERNAL = {"Result": ("solution", "eigenpairs", "analysed")}
# Users get these from the package, as they do answers and errors, and never make them.
RETURNED = ("Result", "Inversion", "Spread", "Curvature", "Measure", "Eigenproblem", "Minimization")
_METHOD_OR_PROPERTY = (FunctionType, classmethod, staticmethod, property, cached_property)


def sections() -> dict[str, list[Any]]:
    """Return the public functions and classes, by the title of their section."""
    found = {
        title: [resolve_name(f"hdsa_tape.{name}") for name in names.split()]
        for title, names in SECTIONS.items()
    }
    for name in hdsa_tape.__all__:
        public = getattr(hdsa_tape, name)
        if any(public in section for section in found.values()):
            continue
        near = [own for own in found.values() if _package(public) in map(_package, own)]
        (near[0] if near else found["Bring your own"]).append(public)
    return found


def _package(public: Any) -> str:
    return str(public.__module__.split(".")[1])


def members(public: Any) -> list[str]:
    """Return the names of a class's public methods and properties."""
    if not inspect.isclass(public):
        return []
    if public.__name__ in MEMBERS:
        return MEMBERS[public.__name__].split()
    return [
        name
        for name, member in vars(public).items()
        if isinstance(member, _METHOD_OR_PROPERTY)
        and not name.startswith("_")
        and name not in INTERNAL.get(public.__name__, ())
    ]


def is_called_by_users(public: Any) -> bool:
    """Say whether it is a function, or a class that users make themselves."""
    if not inspect.isclass(public):
        return True
    if public.__name__ not in hdsa_tape.__all__ or public.__name__ in RETURNED:
        return False
    return not issubclass(public, hdsa_tape.Answer | hdsa_tape.HDSAError)


def _call(public: Any) -> str:
    """Return its name with the arguments that must be given, and … for any others."""
    if not is_called_by_users(public):
        return str(public.__name__)
    arguments = inspect.signature(public).parameters.values()
    needed = [
        f"{argument.name}=…" if argument.kind is argument.KEYWORD_ONLY else argument.name
        for argument in arguments
        if argument.default is argument.empty
        and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    ]
    if len(needed) < len(arguments):
        needed.append("…")
    return f"{public.__name__}({', '.join(needed)})"


def _entry(public: Any) -> str:
    source = public.__module__.replace(".", "/")
    purpose = (inspect.getdoc(public) or "").partition("\n")[0].replace("*", r"\*")
    entry = f"- [`{_call(public)}`](../{source}.py): {purpose}"
    names = members(public)
    if public.__name__ in MEMBERS:
        return f"{entry}\n  Public: {_listed(names)}."
    if methods := [name for name in names if callable(getattr(public, name))]:
        entry += f"\n  Methods: {_listed(methods)}."
    if public.__name__ in INTERNAL:
        entry += f"\n  Internal: {_listed(INTERNAL[public.__name__])}."
    return entry


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _directive(public: Any) -> str:
    """Return what has mkdocstrings show its whole docstring."""
    name = public.__name__
    home = "hdsa_tape" if name in hdsa_tape.__all__ else public.__module__
    options: dict[str, Any] = {"merge_init_into_class": is_called_by_users(public)}
    if name in MEMBERS:
        options |= {"members": members(public), "inherited_members": True}
    if name in INTERNAL:
        options["filters"] = ["!^_", *(f"!^{member}$" for member in INTERNAL[name])]
    return f"::: {home}.{name}\n    options: {json.dumps(options)}\n"


def _lines(*, whole: bool) -> Iterator[str]:
    for title, section in sections().items():
        yield f"\n## {title}\n"
        yield from map(_directive if whole else _entry, section)


def completed(page: str, *, whole: bool = False) -> str:
    """Return the page with all that follows its mark written anew."""
    return page[: page.index(MARK)] + MARK + "\n".join(_lines(whole=whole)) + "\n"


def on_page_markdown(markdown: str, **_: object) -> str:
    """Give the site the whole docstrings."""
    return completed(markdown, whole=True) if MARK in markdown else markdown


if __name__ == "__main__":
    PAGE.write_text(completed(PAGE.read_text("utf-8")), "utf-8")
