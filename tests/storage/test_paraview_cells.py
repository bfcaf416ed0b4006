"""The files for ParaView, read by VTK, which the package itself does without."""

import firedrake as fd
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

from hdsa_tape.storage.paraview import vtk_file_class
from support.processes import python

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(2),
    "triangle": lambda: fd.UnitSquareMesh(1, 1),
    "quadrilateral": lambda: fd.UnitSquareMesh(2, 1, quadrilateral=True),
    "tetrahedron": lambda: fd.UnitTetrahedronMesh(),
    "hexahedron": lambda: fd.UnitCubeMesh(1, 1, 1, hexahedral=True),
    "extruded interval": lambda: fd.ExtrudedMesh(MESHES["interval"](), 2),
    "extruded triangle": lambda: fd.ExtrudedMesh(MESHES["triangle"](), 2),
    "extruded quadrilateral": lambda: fd.ExtrudedMesh(MESHES["quadrilateral"](), 2),
}


def parabola(mesh, degree):
    x = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", degree)
    return fd.Function(space, name="f").interpolate(fd.dot(x, x))


def read(path, reader):
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def assert_parabola_between_the_nodes(grid):
    values = vtk_to_numpy(grid.GetPointData().GetArray("f"))
    for number in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(number)
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        place, weights = np.zeros(3), np.zeros(len(nodes))
        cell.EvaluateLocation(reference(0), [0.13, 0.29, 0.41], place, weights)
        assert weights @ values[nodes] == pytest.approx(place @ place, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("cell", MESHES)
def test_vtk_interpolates_a_field_of_high_degree_exactly(tmp_path, cell):
    field = parabola(MESHES[cell](), 4)
    vtk_file_class()(tmp_path / "ours.pvd").write(field)
    ours = tmp_path / "ours" / "ours_0.vtu"
    assert_parabola_between_the_nodes(read(ours, vtkXMLUnstructuredGridReader()))
    if cell != "interval":  # where Firedrake does not put the two ends first, as VTK wants
        fd.VTKFile(tmp_path / "theirs.pvd").write(field)
        assert ours.read_bytes() == (tmp_path / "theirs" / "theirs_0.vtu").read_bytes()


@pytest.mark.slow
def test_two_ranks_write_without_vtk(tmp_path):
    script = (
        "import sys; sys.modules['vtkmodules'] = None\n"
        "import firedrake as fd\n"
        "from hdsa_tape.storage.paraview import vtk_file_class\n"
        "mesh = fd.UnitSquareMesh(2, 2); x = fd.SpatialCoordinate(mesh)\n"
        "f = fd.Function(fd.FunctionSpace(mesh, 'DG', 2), name='f').interpolate(fd.dot(x, x))\n"
        "vtk_file_class()('f.pvd').write(f)"
    )
    python("-c", script, ranks=2, cwd=tmp_path)
    grid = read(tmp_path / "f" / "f_0.pvtu", vtkXMLPUnstructuredGridReader())
    assert grid.GetNumberOfCells() == 8
    assert_parabola_between_the_nodes(grid)
