"""bgs-mpi stability: loss of orthogonality against the condition number, as figures and tables."""

import argparse
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bgs_mpi.cli import ending, names
from bgs_mpi.cli.options import add_command, expanded_path, positive_integer
from bgs_mpi.cli.progress import add_progress_option, progress_bar
from bgs_mpi.cli.stability_table import Point, format_table, read_table
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import Outputs, on_rank_zero

if TYPE_CHECKING:
    from bgs_mpi.cli.stability_sweep import Sweep

PAPER_FAMILIES = ["laeuchli", "glued", "monomial"]
PAPER_METHODS = ["bcgs", "bcgsi+", "bcgsi+ls", "bcgsi+ls-mp"]
DTYPES = ["float64", "float32", "complex128", "complex64"]

EXAMPLES = """\
  mpiexec -n 2 bgs-mpi stability --out figures
  bgs-mpi stability glued-narrow piled --methods auto bcgsi+ls-mp --out figures
  bgs-mpi stability glued --methods bcgsi+ --intra householder cholqr --dtype float32 --out single"""


def add_parser(subparsers: Any) -> None:
    parser = add_command(subparsers, "stability", "plot loss of orthogonality against the condition number", EXAMPLES)
    add = parser.add_argument
    add("families", nargs="*", type=str.lower, metavar="FAMILY", help=_listing(names.FAMILIES, PAPER_FAMILIES))
    add("--out", type=expanded_path, required=True, metavar="DIR", help="folder for FAMILY.png, .pdf and .csv")
    for option, known, default in [
        ("--methods", names.METHODS, PAPER_METHODS),
        ("--intra", names.INTRA, ["householder"]),
    ]:
        text = _listing(known, default)
        add(option, nargs="+", type=str.lower, choices=known, default=default, metavar="NAME", help=text)
    add("--dtype", choices=DTYPES, default=DTYPES[0], help="default: float64")
    add("--rows", type=positive_integer, metavar="M", help="default: 1000")
    add("--columns", type=positive_integer, metavar="N", help="default: the family's, from 200 to 500")
    add("--block-size", type=positive_integer, metavar="S", help="default: the family's, from 2 to 5")
    add("--seed", type=int, default=0, help="of the random matrices (default: 0)")
    add("--redraw", action="store_true", help="measure nothing; draw the figures from the CSV files in DIR")
    add_progress_option(parser)
    parser.set_defaults(run=run)


def _listing(known: Iterable[str], default: list[str]) -> str:
    return f"any of {', '.join(known)} (default: {' '.join(default)})"


def run(args: argparse.Namespace, comm: Communicator) -> int:
    sweeps = [_plan(family, args) for family in dict.fromkeys(args.families or PAPER_FAMILIES)]
    if not args.redraw:
        on_rank_zero(comm, lambda: args.out.mkdir(parents=True, exist_ok=True))
    files = [[args.out / f"{sweep.family}.{suffix}" for suffix in ("csv", "png", "pdf")] for sweep in sweeps]
    # All paths are checked first, but each family is saved as soon as it is done.
    checked = [Outputs(paths[1:] if args.redraw else paths, comm) for paths in files]
    for sweep, (table, *pictures), outputs in zip(sweeps, files, checked, strict=True):
        with outputs:
            if args.redraw:
                points = on_rank_zero(comm, functools.partial(read_table, table))
            else:
                points = _measure(sweep, args, comm)
                outputs.write(table, functools.partial(_save_table, points))
            for picture in pictures:
                outputs.write(picture, functools.partial(_save_figure, points))
        if comm.rank == 0:
            print(f"{_summarize(points)}\n  wrote {', '.join(map(str, outputs.written))}", flush=True)
    return ending.DONE


def _plan(name: str, args: argparse.Namespace) -> "Sweep":
    from bgs_mpi.cli.stability_sweep import FAMILIES, Sweep

    if name not in FAMILIES:
        raise InputError(f"there is no family {name!r}; choose from {', '.join(FAMILIES)}")
    family = FAMILIES[name]
    rows, columns = args.rows or family.rows, args.columns or family.columns
    block_size = args.block_size or min(family.block_size, columns)
    if not block_size <= columns < rows:
        raise InputError(
            f"{name} needs block size ≤ columns < rows, but they are {block_size}, {columns} and {rows}; "
            "set --block-size, --columns and --rows"
        )
    return Sweep(name, rows, columns, block_size, args.dtype, args.seed)


def _measure(sweep: "Sweep", args: argparse.Namespace, comm: Communicator) -> list[Point]:
    schemes = list(dict.fromkeys((method, intra) for method in args.methods for intra in args.intra))
    parameters = sweep.parameters()
    points = []
    with progress_bar(args, comm, sweep.family, "runs") as show:
        for parameter in parameters:
            for point in sweep.measure(parameter, schemes, comm.raw):
                points.append(point)
                show(len(points), len(parameters) * len(schemes))
    return points


def _save_table(points: list[Point], path: Path) -> None:
    path.write_text(format_table(points), encoding="utf-8")


def _save_figure(points: list[Point], path: Path) -> None:
    # Matplotlib takes a second to load, which other commands and other ranks need not spend.
    from bgs_mpi.cli.stability_figure import draw

    draw(points).savefig(path, dpi=150)


def _summarize(points: list[Point]) -> str:
    kappas = [point.kappa for point in points]
    lines = [f"{points[0].family}: condition numbers from {min(kappas):.0e} to {max(kappas):.0e}"]
    for scheme in dict.fromkeys((point.method, point.intra) for point in points):
        curve = [point for point in points if (point.method, point.intra) == scheme]
        losses = [point.loss for point in curve if point.loss is not None]
        broken = [point.kappa for point in curve if point.loss is None]
        facts = [f"worst loss {max(losses):.0e}"] if losses else []
        facts += [f"breaks down at {len(broken)} of {len(curve)} points, first at {min(broken):.0e}"] if broken else []
        lines.append(f"  {', '.join(scheme):<28}{'; '.join(facts)}")
    return "\n".join(lines)
