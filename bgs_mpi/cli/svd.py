"""bgs-mpi svd: the singular values and modes of the snapshots in files."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bgs_mpi import __version__
from bgs_mpi.cli import ending, options
from bgs_mpi.cli.fields import Fields
from bgs_mpi.cli.progress import progress_bar
from bgs_mpi.cli.report import costs, print_report
from bgs_mpi.cli.spectrum_figure import plot_spectrum
from bgs_mpi.comm import Communicator
from bgs_mpi.errors import InputError
from bgs_mpi.io import Outputs, input_paths, on_every_rank, on_rank_zero
from bgs_mpi.io.failures import escaped
from bgs_mpi.io.netcdf_result import Decomposition, require_netcdf4, write_netcdf

if TYPE_CHECKING:
    from bgs_mpi.singular_values import SVDResult

EXAMPLES = """\
  bgs-mpi svd snapshots.npy --rtol 1e-6 --u modes.npy --plot spectrum.png
  bgs-mpi svd run.h5:velocity --snapshot-axis 0 --center --modes 20 --s s.csv
  bgs-mpi svd sst.nc:sst --snapshot-axis 0 --center --product area.npy --u modes.nc
  mpiexec -n 4 bgs-mpi svd step*.npy --stream --product mass.mtx --u modes.npy"""

STREAM_RTOL = 1e-8
READ_BYTES = 2**24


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
    parser.add_argument(
        "--product", metavar="B", help="a file with the inner product's matrix, or with weights, flat or on the grid"
    )
    parser.add_argument("--center", action="store_true", help="take the mean snapshot out of each")
    parser.add_argument("--stream", action="store_true", help="read a few snapshots at a time, and hold only modes")
    parser.add_argument(
        "--u",
        type=lambda text: options.output_path(text, (".npy", ".nc")),
        metavar="U.npy",
        help="write the modes here; as .nc, on their grid and with all other results",
    )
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

    if args.mean and not args.center:
        raise InputError("--mean needs --center")
    if args.rtol is None:
        args.rtol = STREAM_RTOL if args.stream and args.modes is None else 0.0
    netcdf, npy = (args.u, None) if args.u and args.u.suffix.lower() == ".nc" else (None, args.u)
    if netcdf:
        on_rank_zero(comm, lambda: require_netcdf4(netcdf))
    inputs = input_paths([*args.files, args.product])
    outputs = Outputs([args.u, args.s, args.vh, args.mean, args.plot], comm, inputs, by_rows=[npy, args.mean])
    with outputs, progress_bar(args, comm, "svd", "snapshots") as show:
        fields = Fields(args, comm, show, READ_BYTES)
        file, (m, n) = fields.file, fields.file.shape
        result = _streamed(args, fields, bool(netcdf or args.vh)) if args.stream else _at_once(args, fields)
        U, s, Vh = result
        missing = sum(comm.allgather(np.count_nonzero(fields.mask.missing)))
        if missing == m:
            raise InputError(f"{file.label}: no point has a value in all of its snapshots")
        show(n, n, "measuring")
        loss = loss_of_orthogonality(U, comm.raw, product=fields.B)
        notes = fields.notes()
        show(n, n, "writing")
        if netcdf:
            notes += [note for note in _write_netcdf(outputs, netcdf, args, fields, result) if note not in notes]
        if npy:
            outputs.write_rows(npy, on_every_rank(comm, lambda: fields.mask.spread(U)))
        if args.mean and fields.mean:
            outputs.write_rows(args.mean, fields.mask.spread(fields.mean.rounded().astype(fields.dtype)))
        for path, array in ((args.s, s), (args.vh, Vh)):
            if path:
                outputs.write_array(path, array)
        if args.plot:
            outputs.write(args.plot, lambda path: plot_spectrum(path, s, _errors(result), args.rtol, file.label))
    if missing:
        notes.append(f"{missing} of the {m} points are missing, and got no weight; the modes are NaN there")
    if result.error > args.rtol > 0:
        cause = "--modes allows no more" if len(s) == args.modes else f"the rounding of {fields.dtype} allows no less"
        notes.append(f"the error is above {args.rtol:g}: {cause}")
    facts = {
        "shape": (m - missing, n),
        **({"grid": file.grid, "missing_points": missing} if missing or len(file.grid) > 1 else {}),
        "dtype": fields.dtype.name,
        "modes": len(s),
        "singular_values": s,
        "variance_shares": _shares(result),
        "error": result.error,
        "loss_of_orthogonality": loss,
        **costs(result.stats, comm),
        "notes": notes,
    }
    print_report(comm, args.json, "svd", facts)
    return ending.DONE


def _at_once(args: argparse.Namespace, fields: Fields) -> "SVDResult":
    from bgs_mpi.singular_values import svd

    (X,) = fields.blocks()
    return svd(X, modes=args.modes, rtol=args.rtol, product=fields.B, overwrite=True, comm=fields.file.comm.raw)


def _streamed(args: argparse.Namespace, fields: Fields, compute_vh: bool) -> "SVDResult":
    from bgs_mpi.pod import POD

    settings = {"rtol": args.rtol, "modes": args.modes, "dtype": fields.dtype, "compute_vh": compute_vh}
    pod = None
    for block in fields.blocks():
        if pod is None:
            pod = POD(len(block), product=fields.B, comm=fields.file.comm.raw, **settings)
        pod.add(block)
        # So that the next block does not have to fit beside it.
        del block
    assert pod is not None
    return pod.result()


def _errors(result: "SVDResult") -> np.ndarray:
    from bgs_mpi.modes.spectrum import remainders

    norms = remainders(result.s, result.error)
    return norms / (norms[0] or 1)


def _shares(result: "SVDResult") -> np.ndarray:
    """Of the snapshots' squared norm, which includes the modes that were not kept."""
    s = result.s.astype(float)
    if not s.any():
        return s
    squares = (s / s[0]) ** 2
    return squares / squares.sum() * (1 - result.error**2)


def _write_netcdf(
    outputs: Outputs, path: Path, args: argparse.Namespace, fields: Fields, result: "SVDResult"
) -> list[str]:
    (U, s, Vh), mask, file = result, fields.mask, fields.file
    on_grid = {"modes": on_every_rank(file.comm, lambda: mask.spread(U)), "mask": (~mask.missing).astype(np.int8)}
    if fields.mean:
        on_grid["mean"] = mask.spread(fields.mean.rounded().astype(fields.dtype))
    if fields.product and not fields.product.is_matrix:
        on_grid["weights"] = mask.spread(fields.B.real)
    variable = file.parts[0].variable
    attributes = {
        "source": f"bgs-mpi {__version__} svd",
        "snapshots": escaped(file.label + (f":{variable.name}" if variable else "")),
        **({"product": escaped(args.product)} if args.product else {}),
        "error": result.error,
    }
    return write_netcdf(outputs, path, file, Decomposition(on_grid, s, _shares(result), Vh.T * s, attributes))
