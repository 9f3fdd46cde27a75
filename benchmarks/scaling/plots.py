"""The figures of a study. Each says in its title whether it is measured, emulated or modelled."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, NullLocator

from bgs_mpi.cli.figure_style import method_style

from .crossover import MIXED, SMALL_OVERHEAD, UNIFORM
from .model import Model, Work
from .results import Case, Run, Timing, grouped, timings

Curves = dict[str, dict[float, float]]
"""For each method, y by x."""
PROJECTED_RANKS = [100, 300, 1_000, 3_000, 10_000, 30_000, 100_000]
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": "--", "linewidth": 1}


def figures(runs: list[Run], model: Model | None, projected_rows: int) -> Iterator[tuple[str, Figure]]:
    """Every figure that the runs allow, with a name for its file."""
    for study in ("strong", "weak", "delay"):
        for (name, title), timed in grouped(timings(runs, study), _describe).items():
            yield f"{study}-{name}", _delay(title, timed) if study == "delay" else _scaling(study, title, timed)
    if model:
        for shape in sorted({work[:3] for work in model.costs}):
            works = [work for work in model.costs if work[:3] == shape]
            name, title = _name(projected_rows, "", works[0])
            yield f"model-{name}", _projection(title, model, works, projected_rows)


def _describe(case: Case) -> tuple[str, str]:
    if case.study == "strong":
        return _name(case.rows, "", Work.of(case))
    name, title = _name(case.rows_per_rank, " per rank", Work.of(case))
    return (f"{name}-p{case.ranks}", f"{title}, {case.ranks} ranks") if case.study == "delay" else (name, title)


def _name(rows: int, per_rank: str, work: Work) -> tuple[str, str]:
    kappa = f"{work.kappa:g}".replace("+", "")
    return (
        f"{rows}x{work.columns}-s{work.block_size}-k{kappa}",
        f"{rows:,} × {work.columns}{per_rank}, block size {work.block_size}, κ = {work.kappa:g}",
    )


def _scaling(study: str, title: str, timed: dict[Case, Timing]) -> Figure:
    seconds = _curves(timed, "ranks", "seconds")
    counts = sorted({case.ranks for case in timed})
    efficiency, speedup = efficiency_and_speedup(seconds, weak=study == "weak")
    figure = Figure((11, 6.6), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    _plot(panels[0], seconds, "seconds", log=True)
    _plot(panels[1], speedup, "speed-up" if study == "strong" else "scaled speed-up", log=True)
    panels[1].plot(counts, np.divide(counts, counts[0]), **GUIDE)
    _plot(panels[2], efficiency, "parallel efficiency")
    panels[2].axhline(1, **GUIDE)
    panels[2].set_ylim(bottom=0)
    _plot_overhead(panels[3], seconds)
    _plot(panels[4], _curves(timed, "ranks", "local_seconds"), "seconds of local work", log=True)
    _plot(panels[5], _curves(timed, "ranks", "wait_seconds"), "seconds waiting in collectives", log=True)
    for axes in panels:
        axes.set(xscale="log", xlabel="ranks")
        axes.set_xticks(counts, map(str, counts))
        axes.xaxis.set_minor_locator(NullLocator())
    return _finish(figure, f"Measured {study} scaling: {title}")


def efficiency_and_speedup(seconds: Curves, weak: bool) -> tuple[Curves, Curves]:
    """Each method against itself on the fewest ranks. In weak scaling the speed-up is in rows per second."""
    efficiency: Curves = {}
    speedup: Curves = {}
    for method, times in seconds.items():
        base = min(times)
        speedup[method] = {ranks: times[base] / time * (ranks / base if weak else 1) for ranks, time in times.items()}
        efficiency[method] = {ranks: gain * base / ranks for ranks, gain in speedup[method].items()}
    return efficiency, speedup


def _delay(title: str, timed: dict[Case, Timing]) -> Figure:
    figure = _time_and_overhead(_curves(timed, "delay", "seconds"))
    for axes in figure.axes:
        axes.set_xscale("symlog", linthresh=1e-5, linscale=0.5)
        axes.set(xlabel="emulated delay per synchronization, seconds", xlim=(-1e-6, None))
    return _finish(figure, f"Emulated latency: {title}")


def _projection(title: str, model: Model, works: list[Work], rows: int) -> Figure:
    seconds: Curves = {
        work.method: {ranks: model.seconds(work, rows / ranks, ranks) for ranks in PROJECTED_RANKS} for work in works
    }
    figure = _time_and_overhead(seconds)
    for axes in figure.axes:
        axes.set(xscale="log", xlabel="ranks")
    return _finish(figure, f"Modelled, not measured: {title}\n{model.network}")


def _time_and_overhead(seconds: Curves) -> Figure:
    figure = Figure((8.5, 4), layout="constrained")
    time, overhead = figure.subplots(1, 2)
    _plot(time, seconds, "seconds", log=True)
    _plot_overhead(overhead, seconds)
    return figure


def _curves(timed: dict[Case, Timing], x: str, y: str) -> Curves:
    return {
        method: {getattr(case, x): getattr(timing, y) for case, timing in cases.items()}
        for method, cases in grouped(timed, lambda case: case.method).items()
    }


def _plot(axes: Axes, curves: Curves, label: str, log: bool = False) -> None:
    for method, curve in curves.items():
        axes.plot(*zip(*sorted(curve.items()), strict=True), label=method, **method_style(method))
    axes.set_ylabel(label)
    axes.grid(color="0.92")
    if log:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
        bottom, top = axes.get_ylim()
        if top < 300 * bottom:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top > 5 * bottom else (1, 1.5, 2, 3, 5, 7)))


def _plot_overhead(axes: Axes, seconds: Curves) -> None:
    mixed, uniform = seconds.get(MIXED, {}), seconds.get(UNIFORM, {})
    overhead = {x: 100 * (mixed[x] / uniform[x] - 1) for x in mixed.keys() & uniform.keys()}
    _plot(axes, {MIXED: overhead} if overhead else {}, f"overhead of u² over {UNIFORM}, %")
    axes.axhline(100 * SMALL_OVERHEAD, **GUIDE)
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    if not overhead:
        axes.text(0.5, 0.5, f"needs {UNIFORM}\nand {MIXED}", transform=axes.transAxes, ha="center")


def _finish(figure: Figure, title: str) -> Figure:
    figure.suptitle(title, fontsize=11)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
