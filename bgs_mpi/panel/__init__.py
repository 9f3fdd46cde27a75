"""The tall columns V, and their coordinates R."""

from bgs_mpi.panel.panel import NOTHING, Panel, allocate

__all__ = ["NOTHING", "Panel", "allocate"]
