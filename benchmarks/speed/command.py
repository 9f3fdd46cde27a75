"""Speed against SLEPc, PETSc, BLAS and LAPACK. Each suite runs as an MPI job of its own, and prints Markdown tables."""

import argparse
import tempfile
from pathlib import Path
from time import perf_counter

from speed import launching, partner, preparation
from speed.suites import SUITES

RESULTS = preparation.ROOT / "results"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python benchmarks/speed", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}; by default most that the manual quotes")
    add("--only", default="", metavar="REGEX", help="run only the cases whose label matches")
    add("--effort", type=float, default=1.0, help="a factor on the time that each race may take")
    add("--against", metavar="REVISION", help="also race the large shapes against this git revision")
    add("--hosts", action="store_true", help="run the suites of two ranks across two test hosts, over TCP")
    add("--results", type=Path, metavar="FILE", help="default: results/speed.json, or speed-hosts.json with --hosts")
    add("--publish", action="store_true", help="measure nothing, but put the results into the manual and its chart")
    add("--as-rank", action="store_true", help=argparse.SUPPRESS)
    add("--as-partner", action="store_true", help=argparse.SUPPRESS)
    add("--pipes", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [name for name in options.suites if name not in SUITES]:
        parser.error(f"there is no suite {unknown[0]!r}; choose from {', '.join(SUITES)}")
    if options.hosts and (local := [name for name in options.suites if not SUITES[name].can_cross_hosts]):
        parser.error(f"the suite {local[0]!r} runs on one host only")
    options.results = options.results or RESULTS / ("speed-hosts.json" if options.hosts else "speed.json")
    return options


def launch(name: str, options: argparse.Namespace) -> bool:
    """Run one suite on pinned ranks, and say whether it finished."""
    suite = SUITES[name]
    arguments = [str(Path(__file__).parent), name, "--as-rank"]
    arguments += [f"--only={options.only}", f"--effort={options.effort}", f"--results={options.results}"]
    arguments += [f"--against={options.against}"] if options.against else []
    commands = [launching.python_on_ranks(suite, on_hosts=options.hosts or suite.hosts == 2) + arguments]
    started = perf_counter()
    with tempfile.TemporaryDirectory(dir=preparation.CACHE) as pipes:
        if suite.partner:
            partner.make_pipes(Path(pipes), suite.ranks)
            commands.append([*launching.python_on_ranks(suite, on_hosts=True), *arguments, "--as-partner"])
        finished = launching.run_together([[*command, f"--pipes={pipes}"] for command in commands])
    print(f"Suite {name} {'took' if finished else 'FAILED after'} {perf_counter() - started:.0f} s.\n", flush=True)
    return finished


def main() -> None:
    options = parse()
    # Only the ranks may import what starts MPI.
    if options.as_rank:
        from speed.job import run_suite

        run_suite(options)
    elif options.publish:
        from speed.publishing import publish

        publish(options.results, preparation.ROOT)
    else:
        if options.against:
            preparation.built_revision(options.against)
        usual = [name for name, suite in SUITES.items() if suite.default]
        names = options.suites or [name for name in usual if SUITES[name].can_cross_hosts or not options.hosts]
        if failed := [name for name in names if not launch(name, options)]:
            raise SystemExit(f"these suites failed: {', '.join(failed)}")
