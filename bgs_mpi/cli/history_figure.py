"""The residual history of a solve, as a figure."""

from pathlib import Path

import numpy as np

from bgs_mpi.cli.figure_text import set_title
from bgs_mpi.cli.report import MOST_SHOWN

LINE_STYLES = ("-", "--", "-.", ":")


def plot_history(path: Path, history: np.ndarray, rtol: float, title: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    # An exact zero has no place on a logarithmic axis.
    floor = min(np.finfo(float).eps / 10, history[history > 0].min(initial=1))
    for column, residuals in enumerate(np.maximum(history, floor).T):
        label = f"column {column + 1}" if 1 < history.shape[1] <= MOST_SHOWN else None
        axes.semilogy(residuals, LINE_STYLES[column % len(LINE_STYLES)], label=label)
    axes.axhline(max(rtol, floor), color="grey", linewidth=0.8, label="tolerance")
    axes.set(xlabel="iteration", ylabel="relative residual")
    set_title(axes, title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    figure.savefig(path, dpi=150)
