"""Our speed over the peer's against rows per rank, at each latency."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from speed.results import ON_HOSTS

PANELS = {
    "step 1": "gmres, step 1\nagainst PETSc",
    "step 5": "gmres, step 5\nagainst PETSc",
    "qr": "qr, blocks of 4\nagainst SLEPc",
    "append": "Basis.append, blocks of 4\nagainst SLEPc",
}
# Markers alone tell the latencies apart, for print and for readers without colour vision.
LOOKS = [("#000000", "o", "-"), ("#0072B2", "s", "--"), ("#D55E00", "^", ":")]
HOSTS_LOOK = ("#009E73", "D", "-.")
RATIOS = [0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 20]


def chart(points: list[list]) -> Figure:
    """Points are as in results.Record."""
    points = sorted(point for point in points if point[0].removesuffix(ON_HOSTS) in PANELS)
    latencies, ratios = sorted({point[1] for point in points}), [point[3] for point in points]
    figure = Figure((10, 3.9), layout="constrained")
    panels = figure.subplots(1, len(PANELS), sharex=True, sharey=True)
    for axes, (curve, title) in zip(panels, PANELS.items(), strict=True):
        for latency, look in zip(latencies, LOOKS, strict=False):
            label = f"{latency} µs, emulated" if latency else "shared memory, measured"
            _line(axes, [point for point in points if point[:2] == [curve, latency]], look, label)
        on_hosts = [point for point in points if point[0] == curve + ON_HOSTS]
        _line(axes, on_hosts, HOSTS_LOOK, "two hosts on one machine, measured")
        _frame(axes, title, min(0.6, *ratios) / 1.15, max(2, *ratios) * 1.15)
    panels[0].set_ylabel("the peer's time over ours")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _line(axes: Axes, points: list[list], look: tuple[str, str, str], label: str) -> None:
    colour, marker, dashes = look
    rows, speeds = [point[2] for point in points], [point[3] for point in points]
    axes.plot(rows, speeds, color=colour, marker=marker, linestyle=dashes, markersize=5, label=label)


def _frame(axes: Axes, title: str, bottom: float, top: float) -> None:
    axes.set(xscale="log", yscale="log", xlabel="rows per rank")
    axes.set_title(title, fontsize=10)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.tick_params(axis="x", labelsize=8.5)
    axes.set_yticks(RATIOS, [f"{ratio:g}" for ratio in RATIOS])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylim(bottom, top)
    axes.grid(color="0.9")
    axes.axhspan(bottom, 1, color="0.5", alpha=0.15, linewidth=0)
    axes.axhline(1, color="0.4", linewidth=1)
    axes.text(0.97, 0.02, "the peer is faster", transform=axes.transAxes, ha="right", color="0.3", fontsize=9)
