"""How a job ends when things go wrong: promptly, on all ranks, with one message and one exit status."""

import contextlib
import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from typing import NoReturn

from bgs_mpi.cli.progress import close_progress_bar
from bgs_mpi.comm import Communicator
from bgs_mpi.io import discard_unfinished, withhold_results
from bgs_mpi.io.failures import escaped

DONE, NUMERICAL_FAILURE, BAD_INPUT, INTERNAL_ERROR = 0, 1, 2, 3
SIGNALLED = 128
STOP_SIGNALS: dict[int, str] = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
GRACE_SECONDS = 1.0
FORWARDING_SECONDS = 0.25


def complain(message: str) -> None:
    lines = "\n".join(map(escaped, message.split("\n")))
    print(f"bgs-mpi: error: {lines}", file=sys.stderr, flush=True)


def let_rank_zero_speak() -> None:
    """A launcher may kill the job at the first failing exit, before rank 0 has printed the reason."""
    time.sleep(GRACE_SECONDS)


def _abort(comm: Communicator, message: str | None, status: int) -> NoReturn:
    withhold_results()
    # Other ranks may have met the same fate. The lowest speaks first, and its abort silences the rest.
    if comm.rank > 0:
        time.sleep(GRACE_SECONDS * (2 + math.log10(comm.rank)))
    if message is not None:
        with contextlib.suppress(OSError):
            close_progress_bar()
            complain(message if comm.rank == 0 else f"on rank {comm.rank}: {message}")
        # An abort can overtake output that the launcher has yet to forward.
        time.sleep(FORWARDING_SECONDS * (comm.size > 1))
    discard_unfinished()
    comm.abort(status)


@contextlib.contextmanager
def _watching_signals(comm: Communicator) -> Iterator[None]:
    """Python runs handlers between bytecodes only, never during a kernel or a collective, so a thread listens."""
    listening_end, signalling_end = os.pipe()

    def listen() -> None:
        with open(listening_end, "rb", buffering=0) as signals:
            while received := signals.read(1):
                if received[0] in STOP_SIGNALS:
                    _abort(comm, STOP_SIGNALS[received[0]], SIGNALLED + received[0])

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    os.set_blocking(signalling_end, False)
    earlier_end = signal.set_wakeup_fd(signalling_end)
    earlier_handlers = {stop: signal.signal(stop, lambda *_: withhold_results()) for stop in STOP_SIGNALS}
    try:
        yield
    finally:
        for stop, handler in earlier_handlers.items():
            signal.signal(stop, handler or signal.SIG_DFL)
        signal.set_wakeup_fd(earlier_end)
        os.close(signalling_end)
        listener.join()


@contextlib.contextmanager
def whole_job_ends_together(comm: Communicator) -> Iterator[None]:
    """End every rank on a signal, or on an exception that the other ranks may know nothing of."""
    with _watching_signals(comm):
        try:
            yield
        except BrokenPipeError:
            _abort(comm, None, SIGNALLED + signal.SIGPIPE)
        except MemoryError as error:
            _abort(comm, f"out of memory. {error}".strip(), BAD_INPUT)
        except OSError as error:
            _abort(comm, str(error), BAD_INPUT)
        except Exception:
            _abort(comm, f"this is a fault in bgs-mpi.\n{traceback.format_exc().rstrip()}", INTERNAL_ERROR)
