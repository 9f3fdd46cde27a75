"""Loss of orthogonality against κ, with a strip above it that marks the breakdowns. Importing this loads Matplotlib."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bgs_mpi.cli.figure_style import method_style
from bgs_mpi.cli.stability_table import Point

REFERENCE_GREY = "0.45"


def draw(points: list[Point]) -> Figure:
    first = points[0]
    roundoff = float(np.finfo(first.dtype).eps) / 2
    # A matrix that rounds to a singular one goes at the right edge.
    right = 3 * max((point.kappa for point in points if math.isfinite(point.kappa)), default=1 / roundoff)
    left = min(right, *(point.kappa for point in points)) / 3
    curves: dict[tuple[str, str], list[Point]] = {}
    for point in points:
        curves.setdefault((point.method, point.intra), []).append(point)
    broken = [scheme for scheme, curve in curves.items() if any(point.loss is None for point in curve)]
    intras = list(dict.fromkeys(intra for _, intra in curves))

    columns = 4 if len(intras) == 1 else 2
    strip_height = 0.22 * max(len(broken), 1) + 0.05
    figure = Figure((6.4, 4.4 + strip_height + 0.22 * math.ceil(len(curves) / columns)), layout="constrained")
    strip, axes = figure.subplots(2, sharex=True, height_ratios=[strip_height, 3.6])
    axes.set(xscale="log", yscale="log", xlim=(left, right), ylim=(roundoff / 10, 1e3))
    _draw_references(axes, roundoff)
    for (method, intra), curve in curves.items():
        style = method_style(method, intras.index(intra))
        label = method.upper() if method != "auto" else method
        label += f", {intra}" if len(intras) > 1 else ""
        kappas = np.minimum([point.kappa for point in curve], right)
        # NaN breaks the line at a breakdown.
        losses = np.clip([math.nan if point.loss is None else point.loss for point in curve], *axes.get_ylim())
        axes.plot(kappas, losses, label=label, clip_on=False, **style)
        if (method, intra) in broken:
            failed, row = kappas[np.isnan(losses)], broken.index((method, intra))
            strip.plot(failed, np.full(len(failed), row), clip_on=False, **{**style, "linestyle": "none"})
            strip.text(0.01, row, label, transform=strip.get_yaxis_transform(), va="center", fontsize=8)
    if not broken:
        strip.text(0.01, 0, "none", transform=strip.get_yaxis_transform(), va="center", fontsize=8)

    title = f"{first.family}: {first.rows} × {first.columns}, block size {first.block_size}, {first.dtype}"
    strip.set(ylim=(max(len(broken), 1) - 0.4, -0.6), yticks=[], facecolor="0.95")
    strip.set_title(title + (f", {intras[0]}" if len(intras) == 1 else ""), fontsize=11)
    strip.set_ylabel("breakdown", rotation=0, ha="right", va="center", fontsize=8)
    axes.set(xlabel=r"condition number $\kappa(X)$", ylabel=r"loss of orthogonality $\|I - Q^H Q\|_2$")
    axes.grid(color="0.92")
    figure.legend(loc="outside lower center", ncols=columns, frameon=False, handlelength=3)
    return figure


def _draw_references(axes: Axes, roundoff: float) -> None:
    """The lines uκ and uκ², with a key in the corner that data seldom reaches."""
    kappas = np.array(axes.get_xlim())
    lines = [
        axes.plot(kappas, roundoff * kappas**power, dashes, color=REFERENCE_GREY, linewidth=1.2)[0]
        for power, dashes in [(1, "--"), (2, ":")]
    ]
    axes.legend(lines[::-1], [r"$u\kappa^2$", r"$u\kappa$"], loc="upper left", frameon=False)
