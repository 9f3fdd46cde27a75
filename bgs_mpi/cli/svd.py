"""bgs-mpi svd: the singular values and modes of the snapshots in files."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from bgs_mpi.cli import ending, options
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import costs, print_report
from bgs_mpi.cli.spectrum_figure import plot_spectrum
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import MatrixFile, Outputs, input_paths

if TYPE_CHECKING:
    from bgs_mpi.singular_values import SVDResult

EXAMPLES = """\
  bgs-mpi svd snapshots.npy --rtol 1e-6 --u modes.npy --plot spectrum.png
  bgs-mpi svd run.h5:velocity --snapshot-axis 0 --center --modes 20 --s s.csv
  mpiexec -n 4 bgs-mpi svd step*.npy --stream --product mass.mtx --u modes.npy"""

STREAM_RTOL = 1e-8
# A read takes at least POD's batch, and more columns while they fit in this many bytes on a rank.
LEAST_COLUMNS, READ_BYTES = 32, 2**24

Show = Callable[..., None]


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "svd", "find the singular values and modes of snapshots", EXAMPLES)
    options.add_snapshot_arguments(parser)
    parser.add_argument("--modes", type=options.positive_integer, metavar="K", help="keep at most this many modes")
    parser.add_argument(
        "--rtol",
        type=options.tolerance,
        metavar="T",
        help=f"keep the fewest modes with this relative error (default: 0, or {STREAM_RTOL:g} for --stream alone)",
    )
    parser.add_argument("--product", metavar="B", help="a file with the inner product's matrix, or with its weights")
    parser.add_argument("--center", action="store_true", help="take the mean snapshot out of each")
    parser.add_argument("--stream", action="store_true", help="read a few snapshots at a time, and hold only modes")
    parser.add_argument("--u", type=options.output_path, metavar="U.npy", help="write the modes here")
    parser.add_argument("--s", type=options.small_output_path, metavar="s.npy", help="write the singular values here")
    parser.add_argument(
        "--vh", type=options.small_output_path, metavar="Vh.npy", help="write the right singular vectors here, as rows"
    )
    parser.add_argument("--mean", type=options.output_path, metavar="mean.npy", help="write --center's mean here")
    options.add_plot_option(parser, "the singular values and the error")
    options.add_common_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, comm: Communicator) -> int:
    from bgs_mpi.metrics import loss_of_orthogonality

    if args.stream and args.vh:
        raise InputError("--stream does not keep the right singular vectors, so --vh cannot go with it")
    if args.mean and not args.center:
        raise InputError("--mean needs --center")
    if args.rtol is None:
        args.rtol = STREAM_RTOL if args.stream and args.modes is None else 0.0
    inputs = input_paths([*args.files, args.product])
    outputs = Outputs([args.u, args.s, args.vh, args.mean, args.plot], comm, inputs, by_rows=[args.u, args.mean])
    with outputs, progress_bar(args, comm, "svd", "snapshots") as show:
        file = options.open_input(args, comm, functools.partial(show, 0, None))
        n = file.shape[1]
        product, product_notes = _product(args, file) if args.product else (None, [])
        is_complex = product is not None and product.dtype.kind == "c"
        dtype = np.result_type(file.dtype, np.complex64) if is_complex else file.dtype
        result, mean = (_streamed if args.stream else _at_once)(args, file, product, dtype, show)
        U, s, Vh = result
        show(n, n, "measuring")
        loss = loss_of_orthogonality(U, comm.raw, product=product)
        show(n, n, "writing")
        for path, rows in ((args.u, U), (args.mean, mean)):
            if path and rows is not None:
                outputs.write_rows(path, rows)
        for path, array in ((args.s, s), (args.vh, Vh)):
            if path:
                outputs.write_array(path, array)
        if args.plot:
            outputs.write(args.plot, lambda path: plot_spectrum(path, s, _errors(result), args.rtol, file.label))
    notes = file.notes() + product_notes
    if result.error > args.rtol > 0:
        cause = "--modes allows no more" if len(s) == args.modes else f"the rounding of {dtype.name} allows no less"
        notes.append(f"the error is above {args.rtol:g}: {cause}")
    facts = {
        "shape": file.shape,
        "dtype": dtype.name,
        "modes": len(s),
        "singular_values": s,
        "error": result.error,
        "loss_of_orthogonality": loss,
        **costs(result.stats, comm),
        "notes": notes,
    }
    print_report(comm, args.json, "svd", facts)
    return ending.DONE


def _product(args: argparse.Namespace, snapshots: MatrixFile) -> tuple[Any, list[str]]:
    """This rank's rows of B or its weights, and the reader's notes."""
    m = snapshots.shape[0]
    file = MatrixFile(args.product, snapshots.comm, decimal=args.decimal, header=args.header[1])
    if file.shape not in ((m, m), (m, 1), (1, m)):
        raise InputError(
            f"{file.label} is {file.shape[0]} x {file.shape[1]}, but snapshots of {m} entries need "
            f"a {m} x {m} matrix or {m} weights for --product"
        )
    if file.shape[0] != m:
        file = MatrixFile.right_hand_sides(args.product, snapshots, args.header[1])
    return file.read_dense()[:, 0] if file.shape[1] == 1 else file.read(), file.notes()


def _at_once(
    args: argparse.Namespace, file: MatrixFile, product: Any, dtype: np.dtype, show: Show
) -> tuple["SVDResult", np.ndarray | None]:
    from bgs_mpi.singular_values import svd

    m, n = file.shape
    try:
        file.require_memory(n if m >= n else 3 * n * file.comm.size, "decomposing", square=2 * min(m, n))
    except InputError as error:
        raise InputError(f"{error}. --stream holds only the modes") from None
    show(0, n, "reading")
    X = file.read_dense().astype(dtype, copy=False)
    mean = _share_of_mean(X, n).astype(dtype) if args.center else None
    if mean is not None:
        X -= mean[:, None]
    show(0, n, "decomposing")
    return svd(X, modes=args.modes, rtol=args.rtol, product=product, overwrite=True, comm=file.comm.raw), mean


def _streamed(
    args: argparse.Namespace, file: MatrixFile, product: Any, dtype: np.dtype, show: Show
) -> tuple["SVDResult", np.ndarray | None]:
    from bgs_mpi.pod import POD

    (m, n), rows = file.shape, file.rows.stop - file.rows.start
    step = LEAST_COLUMNS * max(1, READ_BYTES * file.comm.size // (LEAST_COLUMNS * m * dtype.itemsize))

    def blocks(remark: str) -> Iterator[np.ndarray]:
        for start in range(0, n, step):
            show(start, n, remark)
            yield file.read_dense(slice(start, min(start + step, n))).astype(dtype, copy=False)

    pod = POD(rows, rtol=args.rtol, modes=args.modes, product=product, dtype=dtype, comm=file.comm.raw)
    mean = None
    if args.center:
        mean = sum((_share_of_mean(block, n) for block in blocks("averaging")), np.zeros(rows)).astype(dtype)
    for block in blocks("decomposing"):
        if mean is not None:
            block -= mean[:, None]
        pod.add(block)
    return pod.result(), mean


def _share_of_mean(block: np.ndarray, count: int) -> np.ndarray:
    return block.sum(axis=1, dtype=np.result_type(block, np.float64)) / count


def _errors(result: "SVDResult") -> np.ndarray:
    from bgs_mpi.modes.spectrum import remainders

    norms = remainders(result.s, result.error)
    return norms / (norms[0] or 1)
