"""The mean snapshot, for --center."""

from collections.abc import Iterator

import numpy as np

# A tile and its temporary stay in the cache.
TILE_ROWS, TILE_ENTRIES = 4096, 2**15


def _tiles(block: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Views of a block in Fortran order, each with its run of rows."""
    for top in range(0, len(block), TILE_ROWS):
        rows = slice(top, top + TILE_ROWS)
        width = TILE_ENTRIES // len(block[rows])
        for left in range(0, block.shape[1], width):
            yield rows, block[rows, left : left + width]


class Mean:
    """Kept to more digits than the snapshots have, since its rounding error would be in all of them, as a mode."""

    def __init__(self, first: np.ndarray) -> None:
        self._origin = first.astype(np.result_type(first, np.float64))
        self._total, self._count = np.zeros_like(self._origin), 0

    def add(self, block: np.ndarray) -> None:
        # What overflows is refused by the decomposition, unless its row has no weight.
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, tile in _tiles(block):
                self._total[rows] += (tile - self._origin[rows, None]).sum(axis=1)
        self._count += block.shape[1]

    def rounded(self) -> np.ndarray:
        return self._origin + self._total / self._count

    def subtract_from(self, block: np.ndarray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.rounded()
            rest = (self._origin - mean) + self._total / self._count
            for rows, tile in _tiles(block):
                tile -= mean[rows, None]
                # In single precision the mean has enough digits as it is.
                if tile.dtype == mean.dtype:
                    tile -= rest[rows, None]
