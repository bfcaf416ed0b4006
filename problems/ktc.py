"""The files of the Kuopio Tomography Challenge 2023, as a table of differences of voltage.

Most of the instrument's error is the same with and without the objects, so the data are the
voltages less those of the empty tank. The 76 injections of a file are combinations of only 15, so
least squares reduces them to 15 experiments of 31 readings. The experiment 03-05 drives 1.5 mA from
electrode 3 to 5, and the station E07-E08 reads the voltage between 7 and 8. A NaN is skipped.

A reading's variance is the sum of three squares: 1% of the empty tank's reading, 0.5 mV, and the
scatter that the least squares leave at its station. That is cautious.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import loadmat

from hdsa_tape import InputError, Observations

from .electrodes import CURRENT, ELECTRODES, PATTERNS, STATIONS, Array

CHANNELS = ELECTRODES - 1
NEIGHBOURS = (np.eye(ELECTRODES) - np.eye(ELECTRODES, k=-1))[:, :CHANNELS]
RELATIVE = 0.01
FLOOR = 5e-4


def deviations(empty: Array, scatter: ArrayLike = 0.0) -> Array:
    """Return σ of a difference, from the empty tank's reading and the scatter of its channel."""
    return np.sqrt((RELATIVE * empty) ** 2 + FLOOR**2 + np.square(scatter))


def table(values: Array, deviation: Array, source: str) -> Observations:
    """Tabulate arrays of shape (patterns, channels), without the entries that are NaN."""
    pattern, channel = np.nonzero(~np.isnan(values))
    return Observations(
        "voltage",
        STATIONS[channel],
        values[pattern, channel],
        standard_deviation=deviation[pattern, channel],
        station=[f"E{m + 1:02}-E{m + 2:02}" for m in channel],
        experiment=np.array(list(PATTERNS))[pattern],
        source=source,
        skipped=values.size - len(pattern),
    )


def read_target(folder: Path, target: int) -> Observations:
    """Return the readings of dataK.mat less those of ref.mat, under the model's patterns.

    Voltages are linear in the currents, so least squares takes each channel from the files'
    injections to those patterns. What it leaves over breaks that law, and is a measure of the
    channel's error that needs no model. A reading that is NaN in either file is skipped.
    """
    if not folder.is_dir():
        raise InputError(f"option folder must hold ref.mat and dataK.mat; {folder} is no folder")
    file = folder / f"data{target}.mat"
    if not file.exists():
        found = ", ".join(sorted(path.name for path in folder.glob("data*.mat"))) or "no dataK.mat"
        raise InputError(f"there is no {file.name} for target {target}: {folder} has {found}")
    currents, empty = _read(folder / "ref.mat", "Injref", "Uelref")
    injected, full = _read(file, "Inj", "Uel")
    if injected.shape != currents.shape or not np.allclose(injected, currents):
        raise InputError(f"{file} has other currents than ref.mat, so the two cannot be subtracted")

    wanted = np.zeros((ELECTRODES, len(PATTERNS)))
    for column, pair in zip(wanted.T, PATTERNS.values(), strict=True):
        column[list(pair)] = CURRENT, -CURRENT
    values, deviation = np.full((2, len(PATTERNS), CHANNELS), np.nan)
    for channel, (change, reference) in enumerate(zip((full - empty).T, empty.T, strict=True)):
        read = ~np.isnan(change)
        used = currents[:, read]
        change = change[read]
        inverse = np.linalg.pinv(used, 1e-6)
        weights = inverse @ wanted
        spare = read.sum() - np.trace(used @ inverse)
        spanned = np.linalg.norm(used @ weights - wanted, axis=0) < 1e-4 * CURRENT
        scatter = np.linalg.norm(change - change @ inverse @ used) / np.sqrt(max(1, spare))
        values[spanned, channel] = (change @ weights)[spanned]
        deviation[:, channel] = deviations(reference[read] @ weights, scatter)
    if np.isnan(values).all():
        raise InputError(
            f"{file} and ref.mat share no readings, other than NaN, that give the voltages under a "
            "current between neighbouring odd electrodes"
        )
    return table(values, deviation, str(file))


def _read(file: Path, currents_name: str, voltages_name: str) -> tuple[Array, Array]:
    """Return the currents, of shape (electrodes, injections), and a row of voltages for each."""
    try:
        with file.open("rb") as stream:
            contents = loadmat(stream)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from None
    except Exception as error:  # a damaged file raises nearly any kind
        raise InputError(f"cannot read {file} as a MATLAB file up to version 7: {error}") from None

    def numbers(name: str) -> Array:
        if name not in contents:
            found = ", ".join(key for key in contents if not key.startswith("__")) or "nothing"
            raise InputError(f"{file} has no variable {name}; it holds {found}")
        array = np.asarray(contents[name])
        if array.dtype.kind not in "iuf" or array.ndim != 2 or np.isinf(array).any():
            raise InputError(f"{file}: {name} must be a matrix of real numbers, none infinite")
        return array.astype(float)

    currents = numbers(currents_name)
    voltages = numbers(voltages_name)
    count = currents.shape[1]
    if len(currents) != ELECTRODES or not count:
        raise InputError(f"{file}: {currents_name} needs a row for each of {ELECTRODES} electrodes")
    if not (np.abs(currents.sum(axis=0)) <= 1e-6 * np.abs(currents).max()).all():
        raise InputError(f"{file}: the currents in each column of {currents_name} must sum to 0")
    if not np.array_equal(numbers("Mpat"), NEIGHBOURS):
        raise InputError(f"{file}: Mpat must take each electrode's potential less the next one's")
    if sorted(voltages.shape) != [1, count * CHANNELS]:
        raise InputError(
            f"{file}: {voltages_name} must be one column of {count * CHANNELS} readings, "
            f"{CHANNELS} for each of {count} injections, not of the shape {voltages.shape}"
        )
    return currents, voltages.reshape(count, CHANNELS)
