"""The command line: run, report and local."""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path

from bgs_mpi import Error
from bgs_mpi.cli import ending
from bgs_mpi.cli.options import positive_integer, tolerance
from bgs_mpi.comm import Communicator, launch
from bgs_mpi.methods import METHODS

from . import local, report, study

PUBLISH = "put the cost of u² and the model into docs/scaling.md"


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text!r}")
    return float(text)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python benchmarks/scaling", description="Scaling studies of bgs.qr.")
    commands = parser.add_subparsers(required=True)

    run = commands.add_parser("run", help="run one study on the ranks of this job, or resume it")
    run.set_defaults(command=_run)
    add = run.add_argument
    add("study", choices=study.DEFAULT_ROWS)
    add("--out", type=Path, default=Path("results/scaling"), metavar="DIR", help="default: %(default)s")
    add("--rows", nargs="+", type=positive_integer, metavar="M", help="in all for strong, and otherwise per rank")
    add("--columns", type=positive_integer, default=64, metavar="N", help="default: %(default)s")
    add("--block-sizes", nargs="+", type=positive_integer, default=[4, 16], metavar="S", help="default: 4 16")
    add("--methods", nargs="+", type=str.lower, choices=list(METHODS), metavar="NAME")
    add("--kappa", type=positive_number, help="the condition number (default: 1e6, or 1e3 in float32)")
    add("--delays", nargs="+", type=tolerance, metavar="SECONDS", help="for the delay study (default: 0 to 0.001)")
    add("--repeats", type=positive_integer, default=7, metavar="K", help="default: %(default)s")

    merge = commands.add_parser("report", help="merge results; write a table, figures and a summary")
    merge.set_defaults(command=_report)
    add = merge.add_argument
    add("folders", nargs="+", type=Path, metavar="DIR")
    add("--out", type=Path, metavar="DIR", help="default: the first folder")
    add("--projected-rows", type=positive_integer, default=report.PROJECTED_ROWS, metavar="M", help="default: 10^8")
    add("--latency", type=positive_number, metavar="SECONDS", help="project with this latency, not the fitted one")
    add("--bandwidth", type=positive_number, metavar="BYTES_PER_SECOND", help="likewise")
    add("--publish", action="store_true", help=PUBLISH)

    here = commands.add_parser("local", help="run every study on two cores of this machine, and report")
    here.set_defaults(command=_local)
    add = here.add_argument
    add("--hosts", action="store_true", help="put the two ranks on two test hosts, which talk over TCP")
    add("--out", type=Path, metavar="DIR", help="default: results/local, or results/hosts with --hosts")
    add("--repeats", type=positive_integer, default=21, metavar="K", help="default: %(default)s")
    add("--publish", action="store_true", help=PUBLISH)
    add("--as-rank", action="store_true", help=argparse.SUPPRESS)
    return parser


def _on_all_ranks(work: Callable[[Communicator], None]) -> None:
    comm = Communicator()
    failure = None
    with ending.whole_job_ends_together(comm):
        try:
            work(comm)
        except Error as error:
            # Every rank has this error, so the job can end without an abort.
            failure = error
    if failure:
        raise failure


def _run(args: argparse.Namespace) -> None:
    _on_all_ranks(lambda comm: study.run_study(args, comm))


def _report(args: argparse.Namespace) -> None:
    out = args.out or args.folders[0]
    _show(report.write_report(args.folders, out, args.projected_rows, args.latency, args.bandwidth), out, args.publish)


def _local(args: argparse.Namespace) -> None:
    if args.as_rank:
        studies = [(build_parser().parse_args(["run", *options.split()]), ranks) for ranks, options in local.STUDIES]
        cases = [case for options, ranks in studies for case in study.list_cases(options, ranks)]
        _on_all_ranks(lambda comm: study.run_together(cases, args, comm))
    else:
        out = args.out or Path("results/hosts" if args.hosts else "results/local")
        local.launch(out, args.repeats, args.hosts)
        _show(report.write_report([out], out), out, args.publish)


def _show(summary: str, out: Path, publish: bool) -> None:
    print(summary)
    if publish:
        local.publish(local.abridged(summary), out)


def main() -> int:
    args = build_parser().parse_args()
    try:
        args.command(args)
    except (Error, OSError) as error:
        if launch.place().rank == 0:
            print(f"scaling: error: {error}", file=sys.stderr)
        else:
            ending.let_rank_zero_speak()
        return ending.BAD_INPUT
    return ending.DONE
