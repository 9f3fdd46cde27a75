"""The tall columns V, and their coordinates R."""

from bgs_mpi.panel.panel import NOTHING, Panel, through
from bgs_mpi.panel.storage import allocate, place_for
from bgs_mpi.panel.weighted import panel_for

__all__ = ["NOTHING", "Panel", "allocate", "panel_for", "place_for", "through"]
