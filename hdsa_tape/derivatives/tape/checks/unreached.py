"""Find the inputs that nothing depends on, which is nearly always a slip in the script.

A control must reach J. A parameter may reach a forecast alone, as the warming of a projection does.
"""

from __future__ import annotations

from collections.abc import Sequence, Set

from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.inputs import Inputs
from hdsa_tape.derivatives.tape.model_graph import ModelGraph
from hdsa_tape.derivatives.tape.objects import name_of

FOR_A_FUNCTION = "The model must use the very object that it is given, before it overwrites that."
FOR_A_TAPE = (
    "Make its Control from the very Function that the forms use, after its last assignment and "
    "before anything overwrites it, and use it while annotating. An AdjFloat in a form becomes a "
    "plain number; use a Function in the Real space there. If only a forecast uses a parameter, "
    "give that forecast in the problem's quantities=."
)


def refusals(
    graph: ModelGraph,
    controls: Inputs,
    parameters: Inputs,
    regularization: Set[Variable],
    remedy: str,
    accepted: Set[str],
) -> dict[str, str]:
    """Return a refusal for each of them. `regularization` holds the terms of R in J.

    The `accepted` parameters have passed before, perhaps by a forecast that this graph leaves out.
    """
    J = graph.objective
    found = {}
    for kind, inputs in (("control", controls), ("parameter", parameters)):
        used = _reaching(graph, inputs, [J])
        if inputs is parameters:
            used |= accepted | of_forecasts_alone(graph, inputs)
        for member in inputs.members:
            if member.name not in used:
                label = f"the {kind} {member.name!r}"
                owner = name_of(member.owner)
                found[label] = f"{label}, {owner}, does not reach J on the tape. {remedy}"
    if {J, *_read_by_misfit(graph, regularization)}.isdisjoint(controls.variables):
        found["the misfit"] = (
            "no control reaches the misfit on the tape: J depends on z through the "
            f"regularization alone. {remedy}"
        )
    return found


def outside_misfit(graph: ModelGraph, inputs: Inputs, regularization: Set[Variable]) -> set[str]:
    """Return the names of the inputs that reach J through these terms of R alone, if at all."""
    read = _read_by_misfit(graph, regularization)
    return {m.name for m in inputs.members if read.isdisjoint(inputs.leaves[m.variable])}


def of_forecasts_alone(graph: ModelGraph, parameters: Inputs) -> set[str]:
    """Return the names of the parameters that reach a quantity, and not J."""
    in_forecasts = _reaching(graph, parameters, list(graph.quantities.values()))
    return in_forecasts - _reaching(graph, parameters, [graph.objective])


def _reaching(graph: ModelGraph, inputs: Inputs, scalars: Sequence[Variable]) -> set[str]:
    reached = {*scalars, *_read_by(graph.all_nodes, scalars)}
    return {m.name for m in inputs.members if not reached.isdisjoint(inputs.leaves[m.variable])}


def _read_by(nodes: Sequence[Node], scalars: Sequence[Variable]) -> set[Variable]:
    return {x for node in ancestry(nodes, scalars, hints=False) for x in node.inputs}


def _read_by_misfit(graph: ModelGraph, regularization: Set[Variable]) -> set[Variable]:
    misfit = [node for node in graph.nodes if regularization.isdisjoint(node.outputs)]
    return _read_by(misfit, [graph.objective])
