"""Two jobs that take turns on the same cores. Each rank talks to its like in the other job, through named pipes."""

import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any


def make_pipes(folder: Path, ranks: int) -> None:
    for rank in range(ranks):
        for path in _pipes(folder, rank):
            os.mkfifo(path)


def _pipes(folder: Path, rank: int) -> tuple[Path, Path]:
    return folder / f"calls-{rank}", folder / f"answers-{rank}"


def remote(folder: Path, rank: int) -> Callable[..., Any]:
    """The function that the partner serves. Whoever waits on a pipe sleeps, and so leaves its core to the other."""
    calls, answers = (path.open(mode) for path, mode in zip(_pipes(folder, rank), ("wb", "rb"), strict=True))

    def call(*arguments: object) -> Any:
        pickle.dump(arguments, calls)
        calls.flush()
        return pickle.load(answers)

    return call


def serve(folder: Path, rank: int, function: Callable[..., object]) -> None:
    """Answer calls until the other job ends."""
    incoming, outgoing = _pipes(folder, rank)
    with incoming.open("rb") as calls, outgoing.open("wb") as answers:
        while calls.peek():
            pickle.dump(function(*pickle.load(calls)), answers)
            answers.flush()
