"""Find the inputs that J does not depend on, which is nearly always a slip in the script."""

from __future__ import annotations

from collections.abc import Sequence, Set

from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.inputs import Inputs
from hdsa_tape.derivatives.tape.objects import name_of

_REMEDY = (
    "Make its Control from the very Function that the forms use, after its last assignment and "
    "before anything overwrites it, and use it while annotating. An AdjFloat in a form becomes a "
    "plain number; use a Function in the Real space there."
)


def unreached(
    nodes: Sequence[Node],
    J: Variable,
    controls: Inputs,
    parameters: Inputs,
    regularization: Set[Variable] | None,
) -> dict[str, str]:
    """Return a refusal for each of them. `regularization` holds the terms of R in J."""

    def inputs_of(some: Sequence[Node]) -> set[Variable]:
        return {J, *(x for node in ancestry(some, [J], hints=False) for x in node.inputs)}

    reached = inputs_of(nodes)
    found = {}
    for kind, inputs in (("control", controls), ("parameter", parameters)):
        for member in inputs.members:
            if reached.isdisjoint(inputs.leaves[member.variable]):
                label = f"the {kind} {member.name!r}"
                owner = name_of(member.owner)
                found[label] = f"{label}, {owner}, does not reach J on the tape. {_REMEDY}"
    misfit = [node for node in nodes if (regularization or set()).isdisjoint(node.outputs)]
    if inputs_of(misfit).isdisjoint(controls.variables):
        found["the misfit"] = (
            "no control reaches the misfit on the tape: J depends on z through the "
            f"regularization alone. {_REMEDY}"
        )
    return found
