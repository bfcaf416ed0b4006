"""Which stand-ins a form is affine in, and where they reach."""

from __future__ import annotations

import math
from collections.abc import Collection

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from hdsa_tape.aliases import Terminal, Ufl
from hdsa_tape.derivatives.equations.slots import components
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.pattern import Pattern

LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
    classes.CellAvg,
    classes.FacetAvg,
)


def is_affine(form: Ufl, symbols: Collection[Terminal]) -> bool:
    """Whether a form, with its derivatives expanded, is plainly affine in all these at once."""
    return all(degree_in(integral.integrand(), symbols) <= 1 for integral in form.integrals())


def degree_in(expression: Ufl, symbols: Collection[Terminal]) -> float:
    """Return the degree of an expression as a polynomial in all these, or infinity."""
    degrees: dict[Ufl, float] = {}
    for e in unique_post_traversal(expression):
        below = [degrees[operand] for operand in e.ufl_operands]
        degrees[e] = _degree(e, below) if below else float(e in symbols)
    return degrees[expression]


def _degree(e: Ufl, below: list[float]) -> float:
    if isinstance(e, classes.Product):
        return sum(below)
    if isinstance(e, LINEAR):
        return max(below)
    if isinstance(e, classes.Division) and not below[1]:
        return below[0]
    if isinstance(e, classes.Conditional) and not below[0]:
        return max(below)
    return math.inf if any(below) else 0.0


def couplings(form: Ufl) -> frozenset[str]:
    """Return the kinds of integral by which a form couples unknowns. A cell holds its boundary."""
    kinds = (integral.integral_type() for integral in form.integrals())
    return frozenset(kind if kind.startswith("interior") else "cell" for kind in kinds)


def coupled(rows: Layout, columns: Layout, kinds: Collection[str] = ("cell",)) -> Pattern:
    """Return the pattern of any matrix of such integrals. No kernel is compiled for it.

    Each rank has its own copy of a scalar, so that counts as a column for each rank.
    """
    if not columns.is_field:
        copies = Layout(rows.comm, rows=1)
        start = np.arange(rows.local_size + 1, dtype=np.intc)
        return Pattern(rows, copies, start, np.full(rows.local_size, copies.offset, dtype=np.intc))
    test = components(fd.TestFunction(rows.space))[0]
    trial = components(fd.TrialFunction(columns.space))[0]
    form = test * trial * ufl.dx(rows.space.mesh())
    assembler = get_assembler(form, mat_type="aij", allocation_integral_types=set(kinds))
    matrix = assembler.allocate().petscmat
    start, column, _ = matrix.getValuesCSR()
    return Pattern(rows, columns, start, column)
