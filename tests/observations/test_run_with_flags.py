"""A run on a file that needs flags, against the run on the problem's own data."""

import shlex

from hdsa_tape import read_observations
from hdsa_tape.cli.restore import restore
from support.folders import PLATE, document, numbers
from support.processes import main


def test_the_flags_give_the_same_run_and_count_for_resume(plate_run, tmp_path):
    table = read_observations(plate_run / "observations.csv")
    rows = zip(*table.coordinates.T.tolist(), table.value.tolist(), strict=True)
    body = "".join(f"{x} {y} {value} 0.05\n" for x, y, value in rows)
    (tmp_path / "own.txt").write_text(body + "0.1 0.3 -9999 0.05\n")
    words = ["run", PLATE, "--data", tmp_path / "own.txt", "--out", tmp_path / "run"]
    words += ["--quantity", "temperature", "--missing", "-9999", "--columns", "value=2,sd=3"]
    main(*words, "--columns", "x=0,y=1")
    assert numbers(tmp_path / "run") == numbers(plate_run)

    recorded = shlex.split(document(tmp_path / "run")["provenance"]["command"])[1:]
    assert "already finished" in main(*recorded, "--resume").stdout
    swapped = main(*words, "--columns", "x=1,y=0", "--resume", check=False)
    assert "or was read with other flags" in swapped.stderr
    assert restore(tmp_path / "run").problem.observations.to_csv() == table.to_csv()
