"""Arguments that several subcommands share."""

import argparse
import math
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bgs_mpi.cli.progress import add_progress_option
from bgs_mpi.comm import Communicator
from bgs_mpi.io import MatrixFile

FORMATS_HELP = """\
Files: .npy, .npz, HDF5, netCDF, MATLAB, Octave text, PETSc binary, Matrix Market,
Harwell-Boeing and text tables. FILE:name picks one variable of several, and
TABLE:a,b picks columns by name or by number."""


def add_command(subparsers: Any, name: str, summary: str, examples: str) -> argparse.ArgumentParser:
    """A subcommand whose --help ends with examples. Abbreviations are off: a new option would break them."""
    return subparsers.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"examples:\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def add_name_option(
    parser: argparse.ArgumentParser, flag: str, names: Iterable[str], default: str | None, meaning: str
) -> None:
    """An option that takes one of `names`, in any letter case."""
    choices = list(names)
    usual = f" (default: {default})" if default else ""
    meaning = f"{meaning}: {', '.join(choices)}{usual}"
    parser.add_argument(flag, type=str.lower, choices=choices, default=default, metavar="NAME", help=meaning)


def add_rank_tolerance_option(parser: argparse.ArgumentParser) -> None:
    meaning = "a column is dependent if at most this fraction of its norm lies outside the span of those before it"
    parser.add_argument("--tol", type=tolerance, metavar="T", help=meaning)


def add_snapshot_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="the matrix; or its columns, as several files, a quoted pattern or FILE:group, taken in natural order",
    )
    meaning = "the axis of each array that counts snapshots, from 0; the other axes are flattened into a column"
    parser.add_argument("--snapshot-axis", type=int, metavar="N", help=meaning)


def add_plot_option(parser: argparse.ArgumentParser, subject: str) -> None:
    parser.add_argument(
        "--plot",
        type=lambda text: output_path(text, suffixes=(".png", ".pdf", ".svg")),
        metavar="FILE",
        help=f"draw {subject} as .png, .pdf or .svg",
    )


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as one JSON object")


def add_common_options(parser: argparse.ArgumentParser) -> None:
    """The options of every subcommand that reads matrix files."""
    parser.description = f"{parser.description}\n\n{FORMATS_HELP}"
    parser.add_argument(
        "--decimal", choices=("point", "comma"), help="the decimal mark of text tables, where it is ambiguous"
    )
    parser.add_argument(
        "--header",
        type=header_lines,
        default=(None, None),
        metavar="N",
        help="N lines precede the data of text tables. N,M gives M for a second file; either may be left out",
    )
    add_json_option(parser)
    add_progress_option(parser)


def open_input(args: argparse.Namespace, comm: Communicator, progress: Callable[[str], None]) -> MatrixFile:
    """The snapshots or the matrix that a subcommand was given."""
    shared: dict[str, Any] = {"decimal": args.decimal, "header": args.header[0], "progress": progress}
    if "files" in args:
        return MatrixFile(args.files, comm, snapshot_axis=args.snapshot_axis, **shared)
    return MatrixFile(args.matrix, comm, holds="matrix", **shared)


def header_lines(text: str) -> tuple[int | None, int | None]:
    """For the matrix, and for the right-hand side or the product."""
    if not re.fullmatch(r"(?=.*[0-9])[0-9]{0,18}(,[0-9]{0,18})?", text):
        raise argparse.ArgumentTypeError(f"expected a number of lines, or two such as 1,0 for two files, not {text!r}")
    counts = [int(count) if count else None for count in text.split(",")]
    return counts[0], counts[-1]


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive whole number, not {text!r}")
    return int(text)


def tolerance(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < 1:
        raise argparse.ArgumentTypeError(f"expected a number from 0 up to but not including 1, not {text!r}")
    return value


def expanded_path(text: str) -> Path:
    """Path.expanduser would raise on a name such as ~Q.npy."""
    return Path(os.path.expanduser(text))


def output_path(text: str, suffixes: tuple[str, ...] = (".npy",)) -> Path:
    """Insist on a suffix that tells the truth about the format, which also leaves room for further formats."""
    if Path(text).suffix.lower() not in suffixes:
        raise argparse.ArgumentTypeError(f"the name must end in {' or '.join(suffixes)}, unlike {text!r}")
    return expanded_path(text)


def small_output_path(text: str) -> Path:
    return output_path(text, (".npy", ".csv"))
