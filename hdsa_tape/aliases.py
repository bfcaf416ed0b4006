"""Names for the types that upstream has no one name for. Importing this loads nothing slow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import firedrake as fd
    import numpy as np
    from firedrake.functionspaceimpl import WithGeometryBase
    from mpi4py.MPI import Intracomm
    from numpy.typing import NDArray
    from ufl import BaseForm
    from ufl.core.expr import Expr

Comm: TypeAlias = "Intracomm"
Indices: TypeAlias = "NDArray[np.integer[Any]]"
Mask: TypeAlias = "NDArray[np.bool_]"
Record: TypeAlias = dict[str, Any]
"""Plain data, as JSON holds it."""
FunctionSpace: TypeAlias = "WithGeometryBase"
"""Primal or dual. Firedrake's `FunctionSpace` is a function, not a class."""
Field: TypeAlias = "fd.Function | fd.Cofunction"
Terminal: TypeAlias = "fd.Function | fd.Cofunction | fd.Constant"
"""What holds a value inside a form."""
Ufl: TypeAlias = "BaseForm | Expr"
Value: TypeAlias = Any
"""A control or a parameter: a Function, a Cofunction, a Constant, a number, an array."""
Estimate: TypeAlias = Any
"""The Value of the control, or a list of them if there are several."""
Norm: TypeAlias = Any
"""A user's W_z: a bilinear form, a matrix or a number, or a list with one for each control."""
Covariances: TypeAlias = Any
"""A dense matrix or an operator for all parameters, or such by name or by tuple of names."""
Deviations: TypeAlias = Any
"""One number for all parameters, or by name a number, an array, a Function or a Matern."""
Region: TypeAlias = Any
"""A UFL condition, a scalar weight, a cell Measure, or one or more ids of subdomains."""
Texts: TypeAlias = "str | Sequence[str | None] | Mapping[str, str] | None"
"""Text for the one control, for each control in order, or by the name of any input."""
QuantityChoice: TypeAlias = Any
"""Names among a problem's quantities, or other taped scalars: one, or several by name."""


Ensemble: TypeAlias = "fd.Ensemble"
Mesh: TypeAlias = "fd.MeshGeometry"
Options: TypeAlias = Mapping[str, Any]
"""Keywords or parameters that are passed on to Firedrake or PETSc."""
