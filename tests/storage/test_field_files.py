import pickle
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from hdsa_tape import HDSAError, InverseProblem, analyze, load
from hdsa_tape.cli.restore import restore
from hdsa_tape.problem.inverse_problem import model_of
from hdsa_tape.storage.estimates import read_estimate, read_numbers
from hdsa_tape.storage.pictures import load_pictures
from hdsa_tape.storage.run_journal import RunJournal
from support.folders import DECAY, PLATE, document, refusal
from support.processes import cli, main


@pytest.fixture(scope="module")
def live(plate_run):
    return restore(plate_run)


def point_data(folder, name):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "paraview" / name / f"{name}_0.vtu"))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    return {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)).copy()
        for i in range(data.GetNumberOfArrays())
    }


def by_place(values, places):
    return np.asarray(values)[np.lexsort(np.round(places, 9).T)]


def test_paraview_reads_the_estimate_the_modes_and_the_changes(plate_run, live):
    assert np.array_equal(point_data(plate_run, "estimate")["estimate"], live.estimate.dat.data_ro)
    modes = point_data(plate_run, "modes")
    assert len(modes) == live.rank > 1
    assert modes["mode_001"] == pytest.approx(live.mode(1).dat.data_ro)
    name, i, _ = live.leading(1)[0]
    change = point_data(plate_run, "changes")[f"change_0_{name}_{i}"]
    assert change == pytest.approx(live.change(name, i).dat.data_ro, abs=1e-6 * abs(change).max())


def test_the_picture_covers_the_mesh_and_has_the_estimates_integral(plate_run, live):
    (picture,) = load_pictures(plate_run)
    corners = picture.points[picture.cells]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(1)
    integral = areas @ picture.values[picture.cells].mean(axis=1)
    assert integral == pytest.approx(fd.assemble(live.estimate * fd.dx))


def test_an_estimate_is_analysed_from_each_kind_of_file(plate_run, live, tmp_path):
    values = live.estimate.dat.data_ro
    np.save(tmp_path / "z.npy", values)
    np.savetxt(tmp_path / "z.txt", values)
    with fd.CheckpointFile(str(tmp_path / "theirs.h5"), "w") as file:
        file.save_function(live.estimate, name="my answer")
    files = [plate_run, plate_run / "checkpoint.h5", *sorted(tmp_path.iterdir())]
    model = model_of(live.problem)
    for file in files[1:]:
        assert np.array_equal(read_estimate(file, model), values)
    main("run", PLATE, "--estimate", plate_run, "--out", tmp_path / "run")
    again = load(tmp_path / "run")
    assert again.hessian_actions["inversion"] == 0 and again.objective == live.objective
    assert again.set_indices == pytest.approx(live.set_indices, rel=1e-9)


def test_an_estimate_from_another_mesh_is_interpolated(plate_run, live, tmp_path):
    main("run", PLATE, "--set", "cells=8", "--estimate", plate_run, "--out", tmp_path)
    (fine,) = load_pictures(tmp_path)
    coarse = fd.PointEvaluator(live.estimate.function_space().mesh(), fine.points)
    assert fine.values == pytest.approx(coarse.evaluate(live.estimate), abs=1e-12)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("z.txt", b"1 2 3", "holds 3 numbers, but the controls have 2"),
        ("z.txt", b"1\nnan", "not finite"),
        ("z.csv", b"1,2\n3,4", "line 1"),
        ("z.json", b'["1", "2"]', "not a list of real numbers"),
        ("z.npy", pickle.dumps([1.0, 2.0]), "damaged"),
        ("z.npz", b"PK", "damaged"),
        ("z.h5", b"no checkpoint", "cannot be read as a checkpoint"),
        ("z.pkl", b"", "must be a run's folder or end in"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_estimate_is_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    assert cause in refusal("run", DECAY, "--estimate", tmp_path / name, "--out", tmp_path / "run")


@pytest.mark.parametrize(
    "content",
    [
        b"1.5, -2e-1",
        b"\xef\xbb\xbf# a note\r\n1.5\r\n\r\n-0.2\r\n",
        "1.5\n\N{MINUS SIGN}0.2".encode("utf-16"),
    ],
)
def test_lists_of_numbers_as_people_save_them(tmp_path, content):
    (tmp_path / "z.csv").write_bytes(content)
    assert read_numbers(tmp_path / "z.csv", 2).tolist() == [1.5, -0.2]


@pytest.mark.parametrize("ending", ["_name_map", "_element_repr"])
def test_a_checkpoint_cannot_run_code(plate_run, live, tmp_path, ending, capsys):
    path = shutil.copy(plate_run / "checkpoint.h5", tmp_path / "z.h5")
    code = np.void(b"cbuiltins\nprint\n(Vran\ntR.") if ending == "_name_map" else "print('ran')"

    def replace(_, group):
        group.attrs.update({key: code for key in group.attrs if key.endswith(ending)})

    with h5py.File(path, "a") as file:
        file.visititems(replace)
    with pytest.raises(HDSAError, match="never runs code"):
        read_estimate(path, model_of(live.problem))
    assert "ran" not in capsys.readouterr().out


@pytest.mark.slow
def test_several_controls_of_several_kinds(tmp_path):
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DQ", 0)
    mixed, real = fd.Function(space, name='<"w">'), fd.FunctionSpace(mesh, "R", 0)
    mixed.sub(0).interpolate(fd.as_vector([3 * x, 4 * x]))
    mixed.sub(1).interpolate(y)
    level, theta = fd.Function(real, val=2.0, name="level"), fd.Function(real, val=1.0)
    continue_annotation()
    penalty = fd.assemble((fd.inner(mixed, mixed) + level**2) * fd.dx)
    misfit = fd.assemble(9 * (mixed[0] + mixed[2] + level - theta) ** 2 * fd.dx)
    functional = ReducedFunctional(misfit + penalty, [Control(mixed), Control(level)])
    problem = InverseProblem(functional, regularization=penalty, parameters={"θ": Control(theta)})
    analyze(problem).save(tmp_path)

    vector, cellwise, number = load_pictures(tmp_path)
    assert vector.values == pytest.approx(5 * vector.points[:, 0])
    heights = cellwise.points[cellwise.cells, 1].mean(axis=1)
    assert (
        pytest.approx(np.tile(heights // 0.5 / 2 + 0.25, (3, 1)))
        == cellwise.values[cellwise.cells].T
    )
    assert (number.name, number.values.tolist(), number.points) == ("level", [2.0], None)
    assert len(point_data(tmp_path, "estimate")) == 2
    model = model_of(problem)
    for name in ("estimate.npz", "checkpoint.h5"):
        assert np.array_equal(read_estimate(tmp_path / name, model), model.current())
    with pytest.raises(HDSAError, match="saved from a script"):
        restore(tmp_path)


@pytest.mark.slow
def test_files_from_four_ranks_serve_one(plate_run, live, tmp_path):
    done = cli("run", PLATE, "--ensemble", "2", "--out", tmp_path, ranks=4)
    assert done.stdout.count("Wrote") == 1 and document(tmp_path)["provenance"]["ranks"] == 4
    one, four = load(plate_run), load(tmp_path)
    expected = by_place(one.indices["heat"], one.locations["heat"])
    assert by_place(four.indices["heat"], four.locations["heat"]) == pytest.approx(expected, 1e-6)
    for name in ("estimate.npz", "checkpoint.h5"):
        z = read_estimate(tmp_path / name, model_of(live.problem))
        assert z == pytest.approx(live.estimate.dat.data_ro, abs=1e-8)
    with fd.CheckpointFile(str(tmp_path / "checkpoint.h5"), "r") as file:
        estimate = file.load_function(file.load_mesh(), "estimate")
    assert fd.norm(estimate) == pytest.approx(fd.norm(live.estimate), rel=1e-8)
    assert len(load_pictures(tmp_path)[0].cells) == 32


@pytest.mark.slow
def test_a_run_on_one_rank_resumes_on_two(plate_run, tmp_path, monkeypatch):
    record = RunJournal.record

    def record_and_stop(journal, rows, state):
        record(journal, rows, state)
        if state.iteration == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(RunJournal, "record", record_and_stop)
    assert main("run", PLATE, "--out", tmp_path, check=False).returncode == 130
    done = cli("run", PLATE, "--out", tmp_path, "--resume", ranks=2)
    assert "Resuming after iteration 3" in done.stdout
    assert load(tmp_path).set_indices == pytest.approx(load(plate_run).set_indices, rel=1e-8)
