"""The commands that slurm/submit.sh would run. slurm/test.sh runs them for real."""

import os
import shlex
import subprocess

import pytest
from launching import ROOT


def dry_run(folder, arguments, site=""):
    (folder / "site.sh").write_text(f'source "{ROOT}/slurm/site.sh"\n{site}\n')
    return subprocess.run(
        [ROOT / "slurm" / "submit.sh", "--dry-run", *shlex.split(arguments)],
        env={**os.environ, "BGS_MPI_SITE": "site.sh"},
        cwd=folder,
        capture_output=True,
        text=True,
    )


def test_a_study_over_a_range_of_nodes(tmp_path):
    site = "ACCOUNT=physics PARTITION=short TASKS_PER_NODE=10"
    printed = dry_run(tmp_path, "study --nodes 1..3 --weak-rows 50 --out 'a b' -- --columns 8", site).stdout
    *jobs, plot = [shlex.split(line, comments=True) for line in printed.splitlines()]
    tasks = [next(word for word in job if word.startswith("--ntasks=")) for job in jobs]
    assert tasks == [f"--ntasks={count}" for count in (10, 10, 20, 20, 30, 30, 30)]
    assert jobs[1][-7:] == [f"{ROOT}/slurm/weak.sbatch", "--out", "a b", "--columns", "8", "--rows", "50"]
    assert all({"--account=physics", "--partition=short"} <= set(job) for job in [*jobs, plot])
    assert "--dependency=afterany:JOB1:JOB2:JOB3:JOB4:JOB5:JOB6:JOB7" in plot
    assert not (tmp_path / "a b").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("study", "give --nodes or --tasks"),
        ("--tasks 2", "study or qr"),
        ("study --tasks", "needs a value"),
        ("study --tasks 4..2", "not a list of counts"),
        ("study --nodes 0,1", "not a list of counts"),
        ("study --tasks 2 --weak-rows 1e5", "positive integer"),
        ("qr --tasks 1,2 -- X.npy", "one count"),
        ("qr --tasks 2", "a file"),
    ],
)
def test_mistakes_submit_nothing(tmp_path, arguments, message):
    result = dry_run(tmp_path, arguments)
    assert (result.returncode, result.stdout) == (2, "") and message in result.stderr
