"""How a method looks in a figure. Its marker alone tells it apart, for print and for readers without colour vision."""

from typing import Any

# The Okabe-Ito colours. Markers are hollow and differ in size, so that curves which coincide all stay visible.
_LOOKS = {
    "bcgs": ("#0072B2", "^", 7),
    "bcgsi+": ("#D55E00", "s", 8.5),
    "bcgsi+ls": ("#009E73", "D", 5.5),
    "bcgsi+ls-mp": ("#000000", "o", 4),
    "auto": ("#CC79A7", "*", 11),
    "bcgs-pip": ("#E69F00", "v", 7),
    "bcgs-pipi+": ("#56B4E9", "x", 7),
    "bcgsi+p-1s": ("#CC79A7", "<", 7),
    "bcgsi+p-2s": ("#E69F00", "+", 9),
    "bmgs": ("#56B4E9", ">", 7),
}
_DASHES = ["-", (0, (4, 2)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 2)), (0, (1, 3)), (0, (4, 1, 1, 1, 1, 1))]


def method_style(method: str, variant: int = 0) -> dict[str, Any]:
    """Keywords for Axes.plot. Variants of one method differ in their dashes."""
    colour, marker, size = _LOOKS.get(method, ("#666666", "p", 7))
    return {
        "color": colour,
        "marker": marker,
        "markersize": size,
        "markerfacecolor": colour if method == "bcgsi+ls-mp" else "none",
        "markeredgewidth": 1.2,
        "linewidth": 1.2,
        "linestyle": _DASHES[variant % len(_DASHES)],
    }
