"""Read the generated tables with this checkout and with each release, and count the outcomes.

    python tests/compare_tables.py [--count N] [--seed S] [--show] [RELEASE ...]

A release is a version, a commit of this clone, or a folder that holds its bgs_mpi. The exit status is 1 if a release
reads a table rightly and this checkout does not.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASES = {"0.1.0": "621d304", "0.2.0": "0fd827c"}
VERDICTS = ["right", "refused", "wrong, with a warning", "silently wrong"]


def read(argument, **options):
    """The matrix or None, whether a doubt was voiced, and what was said."""
    from bgs_mpi import InputError
    from bgs_mpi.comm import Communicator
    from bgs_mpi.io import MatrixFile, source

    try:
        file = MatrixFile(argument, Communicator(), **options)
        # The first release had no warnings. Its notes of doubt say what "may" be.
        doubts = [
            x for x in file.notes() if (isinstance(x, source.Doubt) if hasattr(source, "Doubt") else " may " in x)
        ]
        return [row for part in file.comm.allgather(file.read_dense().tolist()) for row in part], bool(doubts), doubts
    except InputError as error:
        return None, False, [str(error)]


def read_with(release, jobs, folder):
    """In a process of its own, which imports that release."""
    tree = Path(release).resolve()
    if not (tree / "bgs_mpi").is_dir():
        (tree := folder / release).mkdir()
        commit = RELEASES.get(release, release)
        archive = subprocess.run(["git", "archive", commit, "bgs_mpi"], cwd=ROOT, check=True, stdout=subprocess.PIPE)
        subprocess.run(["tar", "x"], cwd=tree, input=archive.stdout, check=True)
    # Without the site module, an editable installation cannot put this checkout in the release's place.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tree), *sys.path])}
    program = (
        "import pickle, sys, bgs_mpi; from compare_tables import read; assert bgs_mpi.__file__.startswith(sys.argv[1]);"
        "sys.stdout.buffer.write(pickle.dumps([read(job) for job in pickle.load(sys.stdin.buffer)]))"
    )
    command = [sys.executable, "-S", "-c", program, str(tree)]
    run = subprocess.run(command, cwd=folder, env=environment, input=pickle.dumps(jobs), stdout=subprocess.PIPE)
    run.check_returncode()
    return pickle.loads(run.stdout)


def save(table, path):
    path.write_bytes(table.content)
    return f"{path}:{table.columns}" if table.columns else str(path)


def main():
    from table_corpus import corpus

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("releases", nargs="*", default=[*RELEASES], metavar="RELEASE")
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", action="store_true", help="print the tables that are silently misread, too")
    args = parser.parse_args()
    tables = [*corpus(args.count, args.seed)]
    with tempfile.TemporaryDirectory() as folder:
        jobs = [save(table, Path(folder, f"{k}.txt")) for k, table in enumerate(tables)]
        outcomes = {release: read_with(release, jobs, Path(folder)) for release in args.releases}
        outcomes["this checkout"] = ours = [*map(read, jobs)]
        outcomes["with --header"] = [read(job, header=table.header) for job, table in zip(jobs, tables, strict=True)]
    verdicts = {name: [t.verdict(*x[:2]) for t, x in zip(tables, each, strict=True)] for name, each in outcomes.items()}
    findings = Counter()
    for k, table in enumerate(tables):
        verdict, (matrix, warned, said) = verdicts["this checkout"][k], ours[k]
        finding = "silent misreads" if verdict == "silently wrong" else ""
        if verdict != "right" and any(verdicts[release][k] == "right" for release in args.releases):
            latest_stands = warned and matrix == outcomes[args.releases[-1]][k][0]
            finding = "read as by the later release, with a warning" if latest_stands else "regressions"
        findings[finding] += 1
        if finding == "regressions" or (finding and args.show):
            excerpt = table.lines[max(0, table.header - 3) : table.header + 3]
            print(f"{finding}: {k} {table.kind} {table.columns!r} {excerpt} {[v[k] for v in verdicts.values()]} {said}")
    sound = [table.truth is not None for table in tables]
    for wanted, kind in (True, "sound"), (False, "damaged"):
        print(f"\n| {sound.count(wanted)} {kind} tables | {' | '.join(VERDICTS)} |\n|---|---|---|---|---|")
        for name, each in verdicts.items():
            counts = Counter(verdict for verdict, is_sound in zip(each, sound, strict=True) if is_sound == wanted)
            print(f"| {name} | {' | '.join(str(counts[verdict]) for verdict in VERDICTS)} |")
    print()
    for finding in "regressions", "read as by the later release, with a warning", "silent misreads":
        print(f"{finding}: {findings[finding]}")
    return findings["regressions"] > 0


if __name__ == "__main__":
    sys.exit(main())
