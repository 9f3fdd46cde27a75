"""The record of what a call cost."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Recovery(NamedTuple):
    """Why a block, numbered from 0, took a reduction beyond the usual ones."""

    block: int
    reason: str


@dataclass
class Stats:
    """Costs as measured on this rank."""

    syncs: int = 0
    """Global synchronizations, counted where the collectives are called."""
    bytes: int = 0
    """Bytes that this rank contributed to them."""
    seconds: float = 0.0
    """Wall time."""
    wait_seconds: float = 0.0
    """The part of the wall time spent inside global synchronizations."""
    exchanges: int = 0
    """Rounds of messages between neighbours, for sparse products. They are not global."""
    recoveries: list[Recovery] = field(default_factory=list)
    """The latest ones: at least 500 of them, and at most 1,000."""
    backend: str = ""
    omitted_recoveries: int = 0
    """How many earlier recoveries have left the list."""
