"""The speed benchmark's results file, and the manual's tables and chart that are made from it."""

import sys

import pytest
from launching import ROOT

sys.path.append(str(ROOT / "benchmarks"))

from speed import chart, launching, partner, publishing, results
from speed.results import Record

HEADER = ["case", "ratio"]


def test_a_partial_run_replaces_only_its_cases_and_a_whole_one_all(tmp_path):
    path = tmp_path / "speed.json"
    first = Record(tables={"t": [HEADER, ["a", "1"], ["b", "2"]]}, points=[["qr", 0, 10, 1.0], ["qr", 0, 20, 2.0]])
    results.save(path, "one", first, partial=False)
    results.save(path, "one", Record(tables={"t": [HEADER, ["a", "3"]]}, points=[["qr", 0, 10, 3.0]]), partial=True)
    merged = results.load(path)["one"]
    assert merged.tables == {"t": [HEADER, ["a", "3"], ["b", "2"]]}
    assert merged.points == [["qr", 0, 10, 3.0], ["qr", 0, 20, 2.0]]
    results.save(path, "two", first, partial=False)
    results.save(path, "one", Record(), partial=False)
    assert results.load(path) == {"one": Record(), "two": first}


@pytest.mark.parametrize(("text", "message"), [('{"format_version": 2}', "format version 2"), ("[", "no results")])
def test_other_files_are_refused_and_left_alone(tmp_path, text, message):
    (tmp_path / "speed.json").write_text(text)
    with pytest.raises(SystemExit, match=message):
        results.save(tmp_path / "speed.json", "one", Record(), partial=False)
    assert (tmp_path / "speed.json").read_text() == text


def test_version_1_of_the_results_file_opens_and_is_charted():
    records = results.load(ROOT / "tests" / "samples" / "speed-v1.json")
    assert records["small"].tables["small"][1][:2] == ["4,000 × 64, s = 4, 0 µs", "2.98 (GS)"]
    axes = chart.chart(records["small"].points).axes[list(chart.PANELS).index("qr")]
    assert axes.lines[0].get_xydata().tolist() == [[2000, 1.7]]


def test_publishing_rewrites_the_marked_tables_that_it_has(tmp_path, capsys):
    page = "A\n<!-- table: t -->\n{}<!-- end of table -->\nB\n<!-- table: other -->\nkept\n<!-- end of table -->\n"
    (tmp_path / "README.md").write_text(page.format("old\n"))
    results.save(tmp_path / "speed.json", "one", Record(tables={"t": [HEADER, ["a", "1"]]}), partial=False)
    publishing.publish(tmp_path / "speed.json", tmp_path)
    assert (tmp_path / "README.md").read_text() == page.format("\n| case | ratio |\n| --- | --- |\n| a | 1 |\n\n")
    assert "no table 'other'" in capsys.readouterr().out


def test_a_job_gets_its_partners_answers_and_is_ended_if_the_partner_fails(tmp_path):
    partner.make_pipes(tmp_path, ranks=1)
    start = f"import sys, pathlib; sys.path.append({str(ROOT / 'benchmarks')!r}); from speed import partner; "
    start += f"pipes = pathlib.Path({str(tmp_path)!r}); "
    job = [sys.executable, "-c", start + "call = partner.remote(pipes, 0); assert (call(2, 3), call(3, 2)) == (8, 9)"]
    assert launching.run_together([job, [sys.executable, "-c", start + "partner.serve(pipes, 0, pow)"]])
    assert not launching.run_together([job, [sys.executable, "-c", "raise SystemExit(1)"]])


def test_the_chart_has_a_line_for_each_latency_and_for_the_hosts():
    points = [["qr", 30, 2000, 9.0], ["qr", 0, 2000, 1.5], ["qr", 0, 500, 0.2], ["push", 0, 500, 1.0]]
    axes = chart.chart([*points, ["qr" + results.ON_HOSTS, 0, 500, 3.0]]).axes[list(chart.PANELS).index("qr")]
    lines = [line.get_xydata().tolist() for line in axes.lines[:3]]
    assert lines == [[[500, 0.2], [2000, 1.5]], [[2000, 9]], [[500, 3]]]
    assert axes.get_ylim()[0] < 0.2 and axes.get_ylim()[1] > 9
