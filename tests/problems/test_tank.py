"""The tank: its model against a textbook one, its files, and the measured targets."""

import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.spatial import KDTree

from hdsa_problems import electrodes, ktc, tank
from hdsa_problems.common import nodal, nodes, sample
from hdsa_problems.electrodes import PATTERNS, RADIUS, STATIONS, TERMINALS
from hdsa_tape import InputError, analyze, build, invert, marginalize
from support.public_data import public_file

CELLS = 8
NAMES = list(PATTERNS)


def textbook(points, triangles, wall, conductivity, impedance, currents):
    """Return U of the complete electrode model in Somersalo's blocks, with ΣU = 0."""
    size = len(points)
    matrix = np.zeros((size + 33, size + 33))
    for corners, sigma in zip(triangles, conductivity, strict=True):
        affine = np.column_stack([np.ones(3), points[corners]])
        slopes, area = np.linalg.inv(affine)[1:], abs(np.linalg.det(affine)) / 2
        matrix[np.ix_(corners, corners)] += sigma * area * slopes.T @ slopes
    for k, edges in enumerate(wall):
        for ends in edges:
            at = [*ends, size + k]
            length = np.linalg.norm(np.subtract(*points[ends]))
            block = np.array([[2, 1, -3], [1, 2, -3], [-3, -3, 6]]) / 6
            matrix[np.ix_(at, at)] += length / impedance[k] * block
    matrix[-1, size:-1] = matrix[size:-1, -1] = 1
    loads = np.zeros((len(matrix), currents.shape[1]))
    loads[size:-1] = currents
    return np.linalg.solve(matrix, loads)[size:-1].T


def electrode_edges(points, count):
    """Return the edges under each electrode: 5.625° wide, anticlockwise from the top."""
    edges = np.column_stack([np.arange(count), np.roll(np.arange(count), -1)])
    x, y = points[edges].mean(axis=1).T
    degrees = np.degrees(np.arctan2(y, x))
    offsets = ((degrees - 90 - 11.25 * k + 180) % 360 - 180 for k in range(32))
    return [edges[np.abs(offset) < 5.625 / 2] for offset in offsets]


def pairs(*injections, current=1.5):
    currents = np.zeros((32, len(injections)))
    for column, pair in zip(currents.T, injections, strict=True):
        column[list(pair)] = current, -current
    return currents


def as_array(table, column="value"):
    array = np.full((15, 31), np.nan)
    rows = [NAMES.index(name) for name in table.experiment]
    array[rows, [int(name[1:3]) - 1 for name in table.station]] = getattr(table, column)
    return array


@pytest.mark.slow
def test_model_agrees_with_the_textbook_one_on_a_moved_mesh():
    vessel = electrodes.Tank(CELLS)
    inputs = electrodes.nominal_inputs(vessel.space)
    generator = np.random.default_rng(0)
    theta = {name: generator.normal(size=32) for name in ("widths", "contact")}
    for name, values in theta.items():
        modes = [mode.dat.data_ro for mode in electrodes.electrode_modes(inputs)[name]]
        getattr(inputs, name).dat.data[:] += np.tensordot(values, modes, axes=1)
    inputs.drift.assign(-0.08)
    change = nodal(vessel.space, tank.true_change(nodes(vessel.space)))
    states = vessel.differences(change, inputs)
    values = sample([nodal(vessel.space, s.dat.data_ro) for s in states.values()], TERMINALS)

    points, triangles, count = electrodes.disc(CELLS)
    wall = electrode_edges(points, count)
    moved = inputs.widths.dat.data_ro[KDTree(nodes(vessel.space)).query(points)[1]]
    widths = [np.linalg.norm(np.diff(moved[edges], axis=1), axis=2).sum() for edges in wall]
    assert np.degrees(widths) / RADIUS == pytest.approx(5.625 + theta["widths"], abs=2e-3)
    impedance, currents = 3e-4 * np.exp(theta["contact"]), pairs(*PATTERNS.values())
    water = np.full(len(triangles), 0.745)
    full = water * np.exp(tank.true_change(points)[triangles].mean(axis=1)) / 0.92
    full, empty = (textbook(moved, triangles, wall, s, impedance, currents) for s in (full, water))
    # The stretch of an edge is taken along its old direction, which is exact to second order.
    assert np.diff(values) == pytest.approx(np.diff(full - empty), abs=1e-6)


@pytest.mark.slow
def test_misfit_of_the_truth_is_that_of_the_textbook_voltages_with_gains(monkeypatch):
    points, triangles, count = electrodes.disc(CELLS)
    arguments = points, triangles, electrode_edges(points, count)
    water, currents = np.full(len(triangles), 0.745), pairs(*PATTERNS.values())
    full, empty = (textbook(*arguments, water / f, [3e-4] * 32, currents) for f in (0.95, 1))
    data = ktc.table(-1.03 * np.diff(full - empty), np.full((15, 31), 1e-3), "textbook")

    def changed_inputs(space):
        inputs = electrodes.nominal_inputs(space)
        inputs.drift.assign(-0.05)
        gains = electrodes.electrode_modes(inputs)["gains"]
        inputs.gains.dat.data[:] += 0.03 * sum(mode.dat.data_ro for mode in gains)
        return inputs

    monkeypatch.setattr(tank, "nominal_inputs", changed_inputs)
    assert np.sum((data.value / 1e-3) ** 2) > 1e5
    assert float(build("tank", cells=CELLS, data=data).functional.functional) < 1e-12


def test_model_fits_the_measured_empty_tank():
    reference = loadmat(public_file("ktc2023/ref.mat"))
    vessel = electrodes.Tank(CELLS)
    inputs = electrodes.nominal_inputs(vessel.space)
    states = vessel.potentials(nodal(vessel.space, 0.0), inputs.drift, vessel.geometry(inputs))
    unit = -np.diff(sample(states.values(), TERMINALS))
    weights = np.linalg.lstsq(pairs(*PATTERNS.values()), reference["Injref"])[0]
    predicted, measured = weights.T @ unit, reference["Uelref"].reshape(76, 31)
    idle = np.abs(reference["Injref"]).T @ np.abs(reference["Mpat"]) == 0
    factor = np.vdot(predicted[idle], measured[idle]) / np.vdot(predicted[idle], predicted[idle])
    assert factor == pytest.approx(1, abs=0.03)  # 0.745 is the published conductance


def study(points, truth, **options):
    """Return the plain estimate's correlation with the truth, and the drift."""
    problem = build("tank", cells=16, **options)
    assert invert(problem, progress=False).converged
    result = analyze(problem, progress=False)
    (drift,) = marginalize(result, peak=True, tolerance=0.5, progress=False).theta["drift"]
    return np.corrcoef(sample([result.estimate], points)[0], truth)[0, 1], drift


def pixels():
    """Return the centres of the challenge's pixels within the disc, and which those are."""
    centres = RADIUS * ((np.arange(256) + 0.5) / 128 - 1)
    points = np.stack(np.meshgrid(centres, -centres), axis=-1)
    inside = np.linalg.norm(points, axis=-1) < RADIUS
    return points[inside], inside


@pytest.mark.slow
def test_generated_objects_and_drift_are_found():
    points, _ = pixels()
    correlation, drift = study(points, tank.true_change(points))
    assert correlation > 0.85
    assert drift == pytest.approx(tank.DRIFT, abs=0.02)


@pytest.mark.slow
def test_measured_object_and_drift_are_found():
    file, (points, inside) = public_file("ktc2023/true3.mat"), pixels()
    truth = np.choose(loadmat(file)["truth"].astype(int), [0, -1, 1])[inside]
    correlation, drift = study(points, truth, folder=file.parent, target=3)
    assert correlation > 0.85  # that of one linear step
    assert drift == pytest.approx(-0.022, abs=0.01)  # the factor that fits the true shape


# ---- files ----

INJECTIONS = [(k, (k + 2) % 32) for k in range(0, 32, 2)] + [(k, 8) for k in range(10, 32, 2)]
CURRENTS = pairs(*INJECTIONS) * np.linspace(0.9, 1.0, len(INJECTIONS))
EMPTY, FULL = np.random.default_rng(1).normal(size=(2, 32, 31))  # voltages for a unit current
EXPECTED = pairs(*PATTERNS.values()).T @ (FULL - EMPTY)


def write(folder, **changes):
    shared = {"Mpat": ktc.NEIGHBOURS.astype(np.int16)}
    empty, full = ((CURRENTS.T @ unit).reshape(-1, 1) for unit in (EMPTY, FULL))
    savemat(folder / "ref.mat", shared | {"Injref": CURRENTS, "Uelref": empty})
    contents = shared | {"Inj": CURRENTS, "Uel": full} | changes
    savemat(folder / "data7.mat", {k: v for k, v in contents.items() if v is not None})
    return folder


def test_injections_are_reduced_to_the_patterns(tmp_path):
    table = ktc.read_target(write(tmp_path), 7)
    assert as_array(table) == pytest.approx(EXPECTED)
    assert table.coordinates[table.station == "E05-E06"][0] == pytest.approx(STATIONS[4])


def test_nan_readings_cost_only_what_the_others_cannot_give(tmp_path):
    voltages = CURRENTS.T @ FULL
    voltages[CURRENTS[0] != 0], voltages[:, :2] = np.nan, np.nan  # electrodes 1 and 2 are dead
    voltages[7, 20] = np.nan  # which other injections make up for
    table = ktc.read_target(write(tmp_path, Uel=voltages.reshape(-1, 1)), 7)
    expected = EXPECTED.copy()
    expected[0], expected[:, :2] = np.nan, np.nan
    assert as_array(table) == pytest.approx(expected, nan_ok=True)
    assert table.skipped == np.isnan(expected).sum()


def test_a_channel_that_breaks_superposition_counts_for_less(tmp_path):
    clean = as_array(ktc.read_target(write(tmp_path), 7), "standard_deviation")
    voltages = CURRENTS.T @ FULL
    voltages[:, 5] += np.random.default_rng(2).normal(size=len(voltages))
    table = ktc.read_target(write(tmp_path, Uel=voltages.reshape(-1, 1)), 7)
    added = as_array(table, "standard_deviation") ** 2 - clean**2
    assert np.sqrt(added[:, 5]) == pytest.approx(1, rel=0.4)
    assert np.delete(added, 5, axis=1) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Uel": None}, "no variable Uel; it holds Mpat, Inj"),
        ({"Uel": np.ones((100, 1))}, "one column of 837 readings"),
        ({"Uel": np.ones((31, 27))}, "one column of 837 readings"),
        ({"Uel": "text"}, "Uel must be a matrix of real numbers"),
        ({"Uel": np.full((837, 1), np.inf)}, "none infinite"),
        ({"Uel": np.full((837, 1), np.nan)}, "share no readings"),
        ({"Inj": CURRENTS[:16]}, "each of 32 electrodes"),
        ({"Inj": np.abs(CURRENTS)}, "must sum to 0"),
        ({"Inj": CURRENTS * np.nan}, "must sum to 0"),
        ({"Inj": -CURRENTS}, "other currents than ref.mat"),
        ({"Mpat": -ktc.NEIGHBOURS}, "Mpat must"),
    ],
)
def test_wrong_contents(tmp_path, changes, cause):
    with pytest.raises(InputError, match=f"data7.mat.*{cause}"):
        build("tank", folder=write(tmp_path, **changes), target=7)


@pytest.mark.parametrize("kept", [0, 100, 300, 5000])
def test_truncated_file(tmp_path, kept):
    file = write(tmp_path) / "data7.mat"
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(InputError, match="cannot read .*data7.mat"):
        build("tank", folder=tmp_path, target=7)


def test_missing_files(tmp_path):
    with pytest.raises(InputError, match="is no folder"):
        build("tank", folder=tmp_path / "absent")
    with pytest.raises(InputError, match="no data1.mat .* has data7.mat"):
        build("tank", folder=write(tmp_path))
    (tmp_path / "ref.mat").unlink()
    with pytest.raises(InputError, match="cannot read .*ref.mat"):
        build("tank", folder=tmp_path, target=7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": 2}, "needs the option folder"),
        ({"cells": 3}, "cells"),
        ({"margin": 10}, "metres"),
    ],
)
def test_bad_option(options, cause):
    with pytest.raises(InputError, match=cause):
        build("tank", **options)
