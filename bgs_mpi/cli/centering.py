"""The mean snapshot, for --center."""

import numpy as np

from bgs_mpi.io.memory import tiles

# Counting each entry as so many bytes keeps a tile's temporaries in the cache.
TILE_ITEMSIZE = 128


class Mean:
    """Kept to more digits than the snapshots have, since its rounding error would be in all of them, as a mode."""

    def __init__(self, first: np.ndarray) -> None:
        self._origin = first.astype(np.result_type(first, np.float64))
        self._total, self._count = np.zeros_like(self._origin), 0

    @staticmethod
    def _tiles(block: np.ndarray) -> list[tuple[slice, ...]]:
        box = slice(0, block.shape[1]), slice(0, len(block))
        return [tile[::-1] for tile, _ in tiles(box, (1, 1), TILE_ITEMSIZE)] if block.size else []

    def add(self, block: np.ndarray) -> None:
        # What overflows is refused by the decomposition, unless its row has no weight.
        with np.errstate(over="ignore", invalid="ignore"):
            for rows, columns in self._tiles(block):
                self._total[rows] += (block[rows, columns] - self._origin[rows, None]).sum(axis=1)
        self._count += block.shape[1]

    def rounded(self) -> np.ndarray:
        return self._origin + self._total / self._count

    def subtract_from(self, block: np.ndarray) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.rounded()
            rest = (self._origin - mean) + self._total / self._count
            for rows, columns in self._tiles(block):
                np.subtract(block[rows, columns] - mean[rows, None], rest[rows, None], out=block[rows, columns])
