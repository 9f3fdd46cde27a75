"""Singular values, and the error against the number of modes, as a figure."""

from pathlib import Path

import numpy as np

from bgs_mpi.cli.figure_text import set_title

MOST_MARKERS = 60


def plot_spectrum(path: Path, s: np.ndarray, errors: np.ndarray, rtol: float, title: str) -> None:
    """errors[k] is the relative error with k modes."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for axes, first, values in ((above, 1, s), (below, 0, errors)):
        # An exact zero has no place on a logarithmic axis.
        shown = np.flatnonzero(values > 0)
        axes.plot(first + shown, values[shown], marker="o" if len(s) <= MOST_MARKERS else None, markersize=3)
        axes.set_yscale("log" if shown.size else "linear")
        axes.grid(color="0.9")
    if rtol:
        below.axhline(rtol, color="grey", linewidth=0.8, label="tolerance")
        below.legend()
    above.set(ylabel="singular value")
    below.set(xlabel="number of modes", ylabel="relative error")
    below.xaxis.set_major_locator(MaxNLocator(integer=True))
    set_title(above, title)
    figure.savefig(path, dpi=150)
