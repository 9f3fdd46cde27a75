"""The Markdown summary of a study."""

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import median

from .crossover import MIXED, REORTHOGONALIZED, SMALL_OVERHEAD, UNIFORM, Line, crossover, line_through
from .model import Model, Work
from .results import U2_STUDIES, Case, Run, grouped, timings

PROJECTED_RANKS = (1_000, 10_000, 100_000)


def summary(runs: list[Run], fitted: Model | None, projected: Model | None, projected_rows: int) -> str:
    """`projected` is the fitted model with the network that the projection assumes."""
    sections = [_machines(runs), _cost_of_u2(runs), _scaling(runs, "strong"), _scaling(runs, "weak")]
    sections.append(_crossovers(runs, fitted))
    if fitted and projected:
        sections += [_model_errors(runs, fitted), _projection(projected, projected_rows)]
    else:
        sections.append("There is no model: it needs a calibration study of two sizes or more on two ranks or more.")
    broken = [run.case for run in runs if not run.timing]
    if broken:
        rows = [[case.study, _shape(case.rows, case), case.method, case.ranks] for case in broken]
        sections.append(_section("Breakdowns", "", ["study", "m × n, s, κ", "method", "ranks"], rows))
    return "\n\n".join(filter(None, sections)) + "\n"


def _machines(runs: list[Run]) -> str:
    template = (
        "{processor}, {isa} kernels, {mpi}, {blas} on {blas_threads} thread(s), "
        "bgs-mpi {bgs-mpi}, Python {python}, NumPy {numpy}"
    )
    machines = sorted({template.format_map(run.machine) for run in runs})
    nodes = max(run.machine["nodes"] for run in runs)
    spreads = [run.timing.slowest_seconds / run.timing.fastest_seconds - 1 for run in runs if run.timing]
    noise = f" In a typical case the slowest repeat took {median(spreads or [0]):.0%} longer than the fastest."
    warning = " **These runs come from different set-ups, so their times may not be comparable.**"
    return f"Run on at most {nodes} node(s): {'; '.join(machines)}.{noise}{warning if len(machines) > 1 else ''}"


def _cost_of_u2(runs: list[Run]) -> str:
    rows = []
    by_size = grouped(timings(runs, *U2_STUDIES), lambda case: replace(case, method=""))
    for case in sorted(
        by_size, key=lambda case: (U2_STUDIES.index(case.study), case.ranks, case.block_size, case.rows)
    ):
        lines = {one.method: Line(timing.seconds, timing.syncs) for one, timing in by_size[case].items()}
        if MIXED in lines:
            seconds = lines[MIXED].seconds
            ratios = [
                f"{seconds / lines[rival].seconds:.2f}" if rival in lines else ""
                for rival in (UNIFORM, REORTHOGONALIZED)
            ]
            delay = _latency(lines, UNIFORM, 1 + SMALL_OVERHEAD, math.inf)
            types = "float32, float64" if case.dtype == "float32" else "float64, double-double"
            rows.append([types, _shape(case.rows_per_rank, case), case.ranks, _figure(seconds * 1e3), *ratios, delay])
    text = (
        f"The time of {MIXED}, and that time over the time of each other method. The last column is modelled: it is "
        f"the further delay per synchronization at which {MIXED} would take only "
        f"{SMALL_OVERHEAD:.0%} longer than {UNIFORM}."
    )
    header = ["u, u²", "rows per rank × n, s, κ", "P", "ms", f"over {UNIFORM}", f"over {REORTHOGONALIZED}", "delay, µs"]
    return _section("The cost of u² (measured)", text, header, rows)


def _scaling(runs: list[Run], study: str) -> str:
    timed = timings(runs, study)
    counts = sorted({case.ranks for case in timed})
    rows = []
    by_size = grouped(timed, lambda case: (case.rows if study == "strong" else case.rows_per_rank, Work.of(case)))
    for (size, work), cases in by_size.items():
        by_ranks = {case.ranks: timing for case, timing in cases.items()}
        times = [_figure(by_ranks[ranks].seconds * 1e3) if ranks in by_ranks else "" for ranks in counts]
        last = by_ranks[max(by_ranks)]
        waiting = f"{last.wait_seconds / last.seconds:.0%}"
        rows.append([_shape(size, work), work.method, *times, waiting, last.syncs, f"{last.loss:.0e}"])
    size_name = "m" if study == "strong" else "rows per rank"
    header = [f"{size_name} × n, s, κ", "method", *(f"ms, P = {ranks}" for ranks in counts), "waiting", "syncs", "loss"]
    return _section(
        f"{study.title()} scaling (measured)", "The last three columns are for the largest P.", header, rows
    )


def _crossovers(runs: list[Run], model: Model | None) -> str:
    rows = []
    timed = timings(runs, "delay")
    by_size = grouped(timed, lambda case: (case.ranks, case.rows_per_rank, Work.of(case)._replace(method="")))
    for (ranks, size, work), cases in by_size.items():
        lines = {method: line_through(own) for method, own in grouped(cases, lambda case: case.method).items()}
        modelled = {
            method: Line(model.seconds(work._replace(method=method), size, ranks), line.syncs)
            for method, line in lines.items()
            if model and work._replace(method=method) in model.costs
        }
        longest = max(case.delay for case in cases)
        row = [_shape(size, work), ranks]
        for rival, factor in [(REORTHOGONALIZED, 1), (UNIFORM, 1 + SMALL_OVERHEAD)]:
            row.append(f"{lines[MIXED].seconds / lines[rival].seconds:.2f}" if {MIXED, rival} <= set(lines) else "")
            row += [_latency(lines, rival, factor, longest), _latency(modelled, rival, factor, math.inf)]
        rows.append(row)
    text = (
        f"The delay per synchronization, in µs, from which {MIXED} is faster than {REORTHOGONALIZED}, and from which "
        f"it takes less than {SMALL_OVERHEAD:.0%} longer than {UNIFORM}. 0 means that it needs no delay. "
        "A figure with * is extrapolated beyond the longest delay that was run. The ratios are of times with no delay."
    )
    header = ["rows per rank × n, s, κ", "P", f"ratio to {REORTHOGONALIZED}", "overtakes it, µs", "(model)"]
    header += [f"ratio to {UNIFORM}", f"overhead under {SMALL_OVERHEAD:.0%}, µs", "(model)"]
    return _section("Crossover latencies (emulated)", text, header, rows)


def _latency(lines: dict[str, Line], rival: str, factor: float, longest: float) -> str:
    if MIXED not in lines or rival not in lines:
        return ""
    delay = crossover(lines[MIXED], lines[rival], factor)
    return "never" if math.isinf(delay) else _figure(delay * 1e6, digits=2) + "*" * (delay > longest)


def _model_errors(runs: list[Run], model: Model) -> str:
    held_out = timings(runs, "strong", "weak", "delay", *U2_STUDIES)
    groups = grouped(held_out, lambda case: (_study_name(case), str(case.ranks)))
    undelayed = {case: timing for case, timing in held_out.items() if not case.delay}
    errors = {group: model.errors(timed) for group, timed in groups.items()}
    errors["**all with no emulated delay**", ""] = model.errors(undelayed)
    if model.lone_costs:
        lone = {case: timing for case, timing in undelayed.items() if case.ranks == 1}
        errors["one rank, without its own calibration", "1"] = replace(model, lone_costs={}).errors(lone)
    rows = [
        [*group, len(found), f"{median(map(abs, found)):.0%}", f"{max(found, key=abs):+.0%}"]
        for group, found in errors.items()
        if found
    ]
    text = (
        f"The calibration on {model.calibration_ranks} ranks gave {model.network}. "
        "The model was fitted to none of the runs below. The error is predicted over measured time, less 1."
    )
    return _section("Error of the model", text, ["study", "P", "cases", "median size", "worst"], rows)


def _study_name(case: Case) -> str:
    return case.study if case.study != "delay" else "delay, above 0" if case.delay else "delay, at 0"


def _projection(model: Model, m: int) -> str:
    rows = [
        [_shape(m, work), work.method, *(_figure(model.seconds(work, m / P, P) * 1e3) for P in PROJECTED_RANKS)]
        for work in model.costs
    ]
    header = ["m × n, s, κ", "method", *(f"ms, P = {ranks:,}" for ranks in PROJECTED_RANKS)]
    return _section("Projection (modelled, not measured)", f"It assumes {model.network}.", header, rows)


def _shape(rows: int, work: Case | Work) -> str:
    return f"{rows:,} × {work.columns}, {work.block_size}, {work.kappa:g}"


def _figure(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def _section(title: str, text: str, header: list[str], rows: Iterable[Iterable[object]]) -> str:
    """Nothing, if there are no rows."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]]
    return "\n\n".join(filter(None, [f"### {title}", text, "\n".join(lines)])) if len(lines) > 2 else ""
