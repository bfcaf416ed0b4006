"""Reading PERMX from files of Eclipse keywords."""

from itertools import groupby

import numpy as np
import pytest

from hdsa_problems.eclipse import read_permeability
from hdsa_tape import InputError
from support.public_data import public_file

DECK = """TITLE
 Add PERMX to the section's model
-- Perméabilité, PERMX 1 2 3 /
NOECHO
SPECGRID
 3 1 2 1 F /
RPTGRID
 PERMX PORO /
PORO
 6*0.2 /
permx  -- in mD
 69.449 .0225 2*1.5E+01--two alike
 3.25d0 999/ 7 is a comment
COPY
 PERMX PERMY /
 'PERMX' 'PERMZ' /
/
MULTIPLY
 PERMZ 0.1 /
/
"""


def read(tmp_path, content, cells=3, layers=2):
    file = tmp_path / "grid.inc"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_permeability(file, cells=cells, layers=layers)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_deck(tmp_path, encoding, newline):
    values = read(tmp_path, DECK.replace("\n", newline).encode(encoding))
    assert values.tolist() == [[69.449, 0.0225, 15], [15, 3.25, 999]]


@pytest.mark.parametrize("seed", range(20))
def test_random_arrays_are_read_back(tmp_path, seed):
    generator = np.random.default_rng(seed)
    layers, cells = generator.integers(1, 9, size=2)
    values = generator.choice(generator.lognormal(0, 6, size=3), size=(layers, cells))
    text = "PERMX\n"
    for value, run in groupby(values.ravel().tolist()):
        text += f"{len(list(run))}*{value!r}".removeprefix("1*")
        text += generator.choice([" ", "\t", "\n", " -- 5*1 /\n"])
    np.testing.assert_array_equal(read(tmp_path, text + "/", cells, layers), values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("PERMY\n6*1 /", "no keyword PERMX"),
        ("PERMX\n5*1 /", "5 values of PERMX"),
        ("PERMX\n999999999999*1 /", "999999999999 values"),
        ("PERMX\n6*1", "line 1: .* slash"),
        ("PERMX\n6*1\nPERMY\n6*1 /", "line 3: 'PERMY' in PERMX is not a number"),
        ("PERMX\n5*1\n1,5 /", "line 3: '1,5'"),
        ("PERMX\n3*1 3* /", r"'3\*'"),
        ("PERMX\n5*1 0 /", "line 2: the permeability 0 is not positive"),
        ("PERMX\n6*1 /\nPERMX\n6*2 /", "line 3: PERMX is given a second time"),
        ("PERMX\n6*1 /\nMULTIPLY\n PERMY 2 /\n 'PERMX' 2 /\n/", "MULTIPLY changes PERMX"),
        ("PERMX\n6*1 /\nCOPY\n PERMY PERMX /\n/", "COPY changes PERMX"),
        ("DIMENS\n2 1 3 /\nPERMX\n6*1 /", "the grid is 2 × 1 × 3"),
    ],
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_spe10():
    file = public_file("spe10/PERM_SPE10MODEL1.INC")
    values = read_permeability(file, cells=100, layers=20)
    np.testing.assert_array_equal(
        values.ravel(), np.loadtxt(file.read_text().splitlines()[7:258]).ravel()
    )
    assert (values.min(), round(values.max())) == (0.001, 999)
