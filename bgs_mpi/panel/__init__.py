"""The tall columns V, and their coordinates R."""

from bgs_mpi.panel.panel import NOTHING, Panel, through
from bgs_mpi.panel.storage import allocate

__all__ = ["NOTHING", "Panel", "allocate", "through"]
