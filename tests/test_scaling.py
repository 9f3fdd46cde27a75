import csv
import json
import math
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from launching import ROOT, python_command, run_python

import bgs_mpi as bgs
from bgs_mpi.comm import Communicator

sys.path.append(str(ROOT / "benchmarks"))

from scaling import local, measure, model, plots, report, results
from scaling.crossover import Line, crossover, line_through
from scaling.results import Case, Run, Timing

PROGRAM = ROOT / "benchmarks" / "scaling"
SAMPLE = ROOT / "tests" / "samples" / "scaling-v1.jsonl"
SMALL = ["--rows", 200, "--columns", 8, "--block-sizes", 2, "--repeats", 2]
LATENCY, SECONDS_PER_BYTE = 2e-6, 1e-9
# Seconds for each row, synchronizations and bytes.
COSTS = {"bcgsi+": (1e-6, 61, 30_000), "bcgsi+ls": (1e-6, 16, 30_000), "bcgsi+ls-mp": (1.9e-6, 16, 60_000)}


def ideal_runs(study, ranks, sizes, delays=(0.0,), slowdown=1):
    """Runs on a machine that obeys the model exactly."""
    levels = math.log2(ranks)
    probes = [[size, levels * (LATENCY + size * SECONDS_PER_BYTE)] for size in measure.PROBE_BYTES]
    machine = results.read(SAMPLE)[0].machine
    for rows in sizes:
        for delay in delays:
            for method, (per_row, syncs, nbytes) in COSTS.items():
                work = 1e-4 + per_row * rows
                wait = levels * (syncs * LATENCY + nbytes * SECONDS_PER_BYTE) + syncs * delay
                seconds = slowdown * (work + wait)
                timing = Timing(seconds, work, wait, seconds, seconds, 1, syncs, nbytes, 1e-15)
                case = Case(study, rows * ranks, 64, 1e6, 4, method, ranks, delay)
                yield Run(case, timing, machine, "2000-01-01T00:00:00+00:00", probes)


def save(path, runs):
    for run in runs:
        results.append(path, run)


def test_version_1_of_the_results_file_opens():
    run = results.read(SAMPLE)[0]
    assert run.case == Case("calibration", 400, 8, 1e6, 2, "bcgsi+ls-mp", 2, 0.0)
    assert run.timing.syncs == 4 and run.machine["nodes"] == 1 and run.allreduce[0][0] == 8


@pytest.mark.parametrize(
    ("line", "message"),
    [('{"format_version": 2}', "line 2 has format version 2"), ("[1]", "line 2 is not"), ("{", "line 2 is not")],
)
def test_other_lines_are_refused_and_left_alone(tmp_path, line, message):
    text = f"{SAMPLE.read_text().splitlines()[0]}\n{line}\n"
    (tmp_path / "a.jsonl").write_text(text)
    with pytest.raises(bgs.InputError, match=message):
        results.resume(tmp_path / "a.jsonl")
    assert (tmp_path / "a.jsonl").read_text() == text


def test_merging_keeps_the_later_run_of_a_case(tmp_path):
    early = next(ideal_runs("weak", 2, [100]))
    late = replace(early, timing=None, finished="2000-01-02T00:00:00+00:00")
    save(tmp_path / "a.jsonl", [late])
    save(tmp_path / "b.jsonl", [early])
    assert results.merge([tmp_path]) == [late]


@pytest.mark.parametrize(("study", "rows"), [("strong", 200), ("weak", 400)])
def test_a_study_records_each_case(tmp_path, study, rows):
    job = run_python(PROGRAM, "run", study, *SMALL, "--methods", "bcgsi+", "bcgsi+ls-mp", "--out", tmp_path, ranks=2)
    assert job.returncode == 0, job.stderr
    runs = results.read(tmp_path / f"{study}-2.jsonl")
    assert [(run.case.rows, run.timing.syncs) for run in runs] == [(rows, 13), (rows, 4)]
    for run in runs:
        assert run.timing.local_seconds + run.timing.wait_seconds == pytest.approx(run.timing.seconds)
        assert run.timing.bytes > 0 and 0 < run.timing.loss < 1e-14
        assert "MPI" in run.machine["mpi"] and run.machine["bgs-mpi"] == bgs.__version__


def test_a_killed_job_resumes_where_it_stopped(tmp_path):
    path = tmp_path / "delay-1.jsonl"
    arguments = [PROGRAM, "run", "delay", *SMALL, "--methods", "bcgsi+", "--out", tmp_path, "--delays", 0]
    with subprocess.Popen(python_command(*arguments, 0.9), stdout=subprocess.PIPE, encoding="utf-8") as job:
        next(line for line in job.stdout if line.endswith(" ms\n"))
        job.send_signal(signal.SIGKILL)
    finished = path.read_text()
    path.write_text(finished + finished[:50])
    assert "1 of 2 cases to run" in run_python(*arguments, 1e-5).stdout
    assert path.read_text().startswith(finished)
    assert [run.case.delay for run in results.read(path)] == [0, 1e-5]


def test_results_from_other_software_are_not_resumed(tmp_path):
    arguments = [PROGRAM, "run", "weak", *SMALL, "--methods", "auto", "--out", tmp_path]
    run_python(*arguments)
    path = tmp_path / "weak-1.jsonl"
    line = json.loads(path.read_text())
    line["machine"]["mpi"] = "another"
    path.write_text(json.dumps(line) + "\n")
    assert "1 of 1 cases to run" in run_python(*arguments).stdout


def test_a_bad_size_ends_all_ranks_with_one_message(tmp_path):
    job = run_python(PROGRAM, "run", "strong", "--rows", 10, "--out", tmp_path, ranks=2)
    assert job.returncode == 2 and job.stderr.count("block size ≤ columns ≤ rows") == 1


def test_a_breakdown_is_a_result():
    case = Case("weak", 20, 4, 1.0, 2, "bcgsi+ls", 1, 0.0)
    assert measure.time_in_turn([case], 1, Communicator(), lambda _: np.zeros((20, 4)), lambda: None) == [None]


def test_a_slow_spell_meets_all_cases_alike(monkeypatch):
    """The machine is 1.5 times slower for the first 45% of the factorizations, and one of them stalls."""
    cases = [Case("weak", rows, 2, 1.0, 1, method, 1, 0.0) for rows in (10, 20, 30) for method in ("bcgsi+", "auto")]
    seconds = iter([1.5] * 60 + [100.0] + [1.0] * 65)
    factorize = measure.Trial._factorize
    monkeypatch.setattr(measure.Trial, "_factorize", lambda trial: factorize(trial) and (next(seconds), 0.0))
    timings = measure.time_in_turn(cases, 20, Communicator(), lambda case: np.eye(case.rows, 2), lambda: None)
    assert [timing.seconds for timing in timings] == pytest.approx([1.235] * 6, abs=0.02)


def test_local_measures_all_studies_in_one_job_and_the_papers_question_in_both_types(tmp_path):
    shape = "--columns 8 --block-sizes 2 --rows"
    studies = [(2, f"calibration {shape} 50 200"), (1, f"weak {shape} 100")]
    studies += [(2, f"{name} {shape} 100") for name in results.U2_STUDIES]
    script = f"import sys; sys.path.append({str(PROGRAM.parent)!r}); from scaling import command, local\n"
    script += f"local.STUDIES = {studies!r}; sys.exit(command.main())"
    job = run_python("-c", script, "local", "--as-rank", "--repeats", 2, "--out", tmp_path, ranks=2, cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    assert [(run.case.rows, run.timing.repeats) for run in results.read(tmp_path / "weak-1.jsonl")] == [(100, 2)] * 4
    for name, least, most in [("u2-float64", 0, 1e-15), ("u2-float32", 1e-9, 1e-6)]:
        mixed = results.read(tmp_path / f"{name}-2.jsonl")[-1]
        assert mixed.case.method == "bcgsi+ls-mp" and least < mixed.timing.loss < most
    runs = results.merge([tmp_path])
    assert len(model.fit(runs).errors(results.timings(runs, "weak", *results.U2_STUDIES))) == 4 + 3


def test_the_delay_is_added_to_every_synchronization_and_then_removed(monkeypatch):
    ticks = iter(range(10**6))
    for module in (measure, sys.modules[Communicator.__module__]):
        monkeypatch.setattr(module, "perf_counter", lambda: next(ticks))
    comm = Communicator()
    with measure.emulated_delay(1000):
        comm.sum(np.zeros(1))
        comm.allgather(0)
    comm.sum(np.zeros(1))
    assert comm.stats.syncs == 3 and 2000 <= comm.stats.wait_seconds < 2010


def test_the_model_recovers_an_ideal_machine_from_its_calibration_alone():
    held_out = list(ideal_runs("weak", 65536, [700], slowdown=2))
    fitted = model.fit([*ideal_runs("calibration", 4, [100, 1000, 10000]), *held_out])
    assert (fitted.network.latency, fitted.network.seconds_per_byte) == pytest.approx((LATENCY, SECONDS_PER_BYTE))
    assert fitted.errors(results.timings(held_out, "weak")) == pytest.approx([-0.5] * 3)


def test_the_model_follows_a_cache_and_a_lone_rank():
    runs = [*ideal_runs("calibration", 2, [100, 1000]), *ideal_runs("calibration", 2, [3000, 9000], slowdown=2)]
    fitted = model.fit([*runs, *ideal_runs("calibration", 1, [100, 9000], slowdown=0.5)])
    for ranks, rows, slowdown in [(2, 10, 1), (2, 500, 1), (2, 5000, 2), (1, 5000, 0.5)]:
        held_out = results.timings(ideal_runs("weak", ranks, [rows], slowdown=slowdown), "weak")
        assert fitted.errors(held_out) == pytest.approx([0] * 3, abs=1e-9)
    beyond = results.timings(ideal_runs("weak", 2, [90_000], slowdown=2), "weak")
    assert fitted.errors(beyond) == pytest.approx([0] * 3, abs=0.02)


@pytest.mark.parametrize(("ranks", "sizes"), [(1, [100, 1000]), (2, [100])])
def test_too_small_a_calibration_gives_no_model(ranks, sizes):
    assert model.fit(list(ideal_runs("calibration", ranks, sizes))) is None


def test_crossovers():
    assert crossover(Line(5, 10), Line(2, 40)) == pytest.approx(0.1)
    assert crossover(Line(3, 10), Line(2, 10), factor=1.1) == pytest.approx(0.8)
    assert crossover(Line(1, 10), Line(2, 40)) == 0
    assert crossover(Line(3, 10), Line(2, 10)) == math.inf


def test_one_disturbed_run_does_not_move_a_line():
    runs = [*ideal_runs("delay", 1, [1000], [0, 1e-3]), *ideal_runs("delay", 1, [1000], [1e-4], slowdown=3)]
    timed = results.timings([run for run in runs if run.case.method == "bcgsi+"], "delay")
    assert line_through(timed) == pytest.approx((1.1e-3, 61))


def test_efficiency_and_speedup():
    assert plots.efficiency_and_speedup({"a": {2: 6, 8: 3}}, weak=False) == ({"a": {2: 1, 8: 0.5}}, {"a": {2: 1, 8: 2}})
    assert plots.efficiency_and_speedup({"a": {2: 3, 8: 4}}, weak=True) == ({"a": {2: 1, 8: 0.75}}, {"a": {2: 1, 8: 3}})


def test_the_report_and_the_manual_page(tmp_path, monkeypatch):
    runs = [*ideal_runs("calibration", 2, [100, 10000]), *ideal_runs("delay", 2, [1000], [0, 1e-4])]
    runs += [
        *ideal_runs("u2-float32", 2, [1000]),
        *ideal_runs("strong", 1, [400_000]),
        *ideal_runs("strong", 2, [200_000]),
    ]
    runs[-1] = replace(runs[-1], timing=None)
    save(tmp_path / "all.jsonl", runs)
    summary = report.write_report([tmp_path], tmp_path, latency=5e-6)
    # (0.9 ms + 30 µs − 45 · 2 µs) / 45, and (2.092 ms − 1.1 · 1.162 ms) / 1.6.
    assert "| 1,000 × 64, 4, 1e+06 | 2 | 1.67 | 19 | 19 | 1.80 | 510* | 510 |" in summary
    assert "| float32, float64 | 1,000 × 64, 4, 1e+06 | 2 | 2.09 | 1.80 | 1.67 | 510 |" in summary
    assert "gave 2.0 µs and 1 GB/s" in summary and "assumes 5.0 µs and 1 GB/s" in summary
    assert "| strong | 400,000 × 64, 4, 1e+06 | bcgsi+ls-mp | 2 |" in summary.partition("Breakdowns")[2]
    with (tmp_path / "merged.csv").open() as file:
        assert [row["status"] for row in csv.DictReader(file)].count("ok") == len(runs) - 1

    assert "Strong scaling" in summary and "Strong scaling" not in local.abridged(summary)
    assert local.abridged(summary).endswith(summary[summary.index("### Error") :])

    docs = tmp_path / "docs"
    (docs / "figures").mkdir(parents=True)
    (docs / "scaling.md").write_bytes((local.DOCS / "scaling.md").read_bytes())
    monkeypatch.setattr(local, "DOCS", docs)
    local.publish(summary, tmp_path)
    assert summary in (docs / "scaling.md").read_text(encoding="utf-8")
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in (docs / "figures").iterdir())


def test_a_report_needs_results(tmp_path):
    with pytest.raises(bgs.InputError, match="no results"):
        report.write_report([tmp_path], tmp_path)
