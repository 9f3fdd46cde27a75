"""A short run of fuzz_readers.py, in a process of its own because of its cap on memory."""

from launching import ROOT, run_python


def test_damaged_files_are_read_or_refused():
    job = run_python(ROOT / "tests/fuzz_readers.py", 1500)
    assert job.returncode == 0, job.stdout + job.stderr
