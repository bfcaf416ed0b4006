"""Check products, solves and assembly on however many ranks this is started with."""

import firedrake as fd
import numpy as np

from hdsa_tape.derivatives.equations import assembler
from hdsa_tape.linalg.sparse.factor import factorize
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Sparse

mesh = fd.UnitSquareMesh(7, 5)
V, Q = fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "DG", 0)
u, v, comm = fd.TrialFunction(V), fd.TestFunction(V), mesh.comm


def assembled(form):
    layouts = [Layout(comm, argument.function_space()) for argument in form.arguments()]
    matrix = Sparse.from_csr(*layouts, fd.assemble(form).petscmat.getValuesCSR())
    return matrix, np.vstack(comm.allgather(matrix.to_scipy().toarray()))


def own(layout, whole):
    return whole[layout.offset : layout.offset + layout.local_size]


square = (0.1 * fd.inner(fd.grad(u), fd.grad(v)) + (u + u.dx(0)) * v) * fd.dx
rng = np.random.default_rng(0)
for form in (square, u.dx(1) * fd.TestFunction(Q) * fd.dx):
    matrix, dense = assembled(form)
    # One direction leaves some ranks without a share of a redundant solve.
    for width in (1, 3, 8, 13):
        for transpose, A in ((False, dense), (True, dense.T)):
            rows, columns = (matrix.rows, matrix.columns)[:: -1 if transpose else 1]
            x, y = rng.standard_normal((columns.size, width)), np.ones((rows.local_size, width))
            matrix.add_to(y, own(columns, x), -2.0, transpose)
            np.testing.assert_allclose(y, own(rows, 1 - 2 * A @ x), atol=1e-13)
            # A limit of zero forbids copies of the factors, and so leads to MUMPS.
            for limit in (np.inf, 0) if form is square else ():
                solved = factorize(matrix, 2, limit).solve(own(rows, x), transpose)
                np.testing.assert_allclose(solved, own(rows, np.linalg.solve(A, x)), atol=1e-9)

# Each of these adds its entries through a map.
assembler._WORTH_COMPILING = 0
weight, q = fd.Function(V), fd.TestFunction(Q)
for form in (
    weight * u.dx(0) * v * fd.dx + weight * u * v * fd.ds(1),
    fd.avg(weight) * fd.jump(u.dx(0)) * q("+") * fd.dS + weight * u * q * fd.dx,
):
    kept = assembler.Assembler(form)
    for _ in range(4):
        weight.dat.data_wo[:] = own(Layout(comm, V), rng.standard_normal(V.dim()))
        found = kept()
        np.testing.assert_allclose(found, fd.assemble(form).petscmat.getValuesCSR()[2], atol=1e-13)
    assert kept._mapped

if comm.rank == 0:
    print(f"matched on {comm.size} ranks")
