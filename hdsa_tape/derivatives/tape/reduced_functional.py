"""What a user's ReducedFunctional holds, other than blocks."""

from __future__ import annotations

import numpy as np
from firedrake.adjoint import EnsembleReducedFunctional
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import ReducedFunctional
from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy

from hdsa_tape.aliases import Comm, Ensemble
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.tape.inputs import Input
from hdsa_tape.errors import InputError, TapeError


def communicator(functional: ReducedFunctional) -> Comm:
    """Return the communicator of the meshes that a ReducedFunctional works on."""
    needed = {functional.functional.block_variable}
    owners = [control.control for control in functional.controls]
    for block in reversed(list(functional.tape.get_blocks())):
        if not needed.isdisjoint(block.get_outputs()):
            needed.update(block.get_dependencies())
            owners += [variable.output for variable in block.get_dependencies()]
    return next(
        (o.comm for o in owners if isinstance(o, (*FUNCTIONS, MeshGeometry))), MPI.COMM_SELF
    )


def experiments_of(functional: object) -> Ensemble | None:
    """Return the ensemble over whose members J is summed, if there are several."""
    if isinstance(functional, ReducedFunctionalNumPy):
        return experiments_of(functional.rf)
    if not isinstance(functional, EnsembleReducedFunctional):
        return None
    return functional.ensemble if functional.ensemble.ensemble_comm.size > 1 else None


def plain_functional(functional: ReducedFunctional) -> ReducedFunctional:
    """Return the ReducedFunctional in what a user handed over; of an ensemble, this member's."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise InputError("Firedrake is in complex mode; hdsa-tape needs real numbers")
    if isinstance(functional, ReducedFunctionalNumPy):
        functional = functional.rf
    if isinstance(functional, EnsembleReducedFunctional):
        if functional.gather_functional or not functional.scatter_control:
            raise InputError(
                "an EnsembleReducedFunctional must be a plain sum over members that share their "
                "controls: it can have neither a gather_functional nor scatter_control=False"
            )
        functional = functional.local_reduced_functional
    if not isinstance(functional, ReducedFunctional):
        raise InputError(
            f"the problem needs a ReducedFunctional, not a {type(functional).__name__}. Tape the "
            "whole of J and pass ReducedFunctional(J, Control(z))."
        )
    if not isinstance(functional.functional, float):
        raise InputError(f"J must be an AdjFloat, not a {type(functional.functional).__name__}")
    return functional


def controls_of(functional: ReducedFunctional, layouts: Layouts) -> list[Input]:
    chosen = functional.derivative_components or range(len(functional.controls))
    members: dict[str, Input] = {}
    for number in chosen:
        control = functional.controls[number]
        name = control.control.name() if isinstance(control.control, FUNCTIONS) else None
        if name is None or name in members or name.startswith(("function_", "cofunction_")):
            name = f"z{number}" if len(functional.controls) > 1 else "z"
        members[name] = Input(name, control, layouts)
    return list(members.values())


def refuse_pruned(functional: ReducedFunctional) -> None:
    """Refuse a tape that `optimize_tape` has cut down to the blocks that depend on the controls."""
    tape = functional.tape
    # Taping notes each output in its time step; pruning makes the steps anew without those notes.
    if any(step.adjoint_dependencies for step in tape.timesteps):
        return
    moving = {control.block_variable for control in functional.controls}
    orphaned = False
    for block in tape.get_blocks():
        if moving.isdisjoint(block.get_dependencies()):
            return
        fixed = (v for v in block.get_dependencies() if v not in moving)
        orphaned = orphaned or any(v.creation_timestep >= 0 for v in fixed)
        moving.update(block.get_outputs())
    if orphaned:
        raise TapeError(
            "the tape has been pruned to the controls, which drops the paths from the parameters "
            "to J. Do not call optimize_tape() or tape.optimize()."
        )
