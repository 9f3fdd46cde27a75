"""What the machine allows: memory bandwidth and DGEMM rate per rank, with all ranks busy."""

import numpy as np
from scipy.linalg import blas

from speed.race import slowest_rank


class Limit:
    """Sampled in every round of a race. The best samples count, so as not to flatter ourselves."""

    def __init__(self) -> None:
        self.bytes_per_second = self.flops_per_second = 0.0
        self._long = np.ones(2**25)
        self._square, self._product = np.ones((1200, 1200), order="F"), np.ones((1200, 1200), order="F")

    def sample(self) -> None:
        x, a, weights = self._long, self._square, np.ones(4096)
        reading = min(
            slowest_rank(lambda: blas.ddot(x[: len(x) // 2], x[len(x) // 2 :])),
            slowest_rank(lambda: blas.dgemv(1.0, x.reshape((len(weights), -1), order="F"), weights, trans=1)),
        )
        multiplying = slowest_rank(lambda: blas.dgemm(1.0, a, a, 0.0, self._product, overwrite_c=True))
        self.bytes_per_second = max(self.bytes_per_second, x.nbytes / reading)
        self.flops_per_second = max(self.flops_per_second, 2 * len(a) ** 3 / multiplying)

    def seconds(self, local_rows: int, n: int, s: int) -> float:
        """max(flops / rate, bytes / bandwidth).

        flops = 4mn², and bytes = 8m(p(n + s)/2 + 3n): each pass reads the columns so far, and each block is also read
        once as the incoming one, and written twice.
        """
        columns = -(-n // s) * (n + s) / 2 + 3 * n
        return local_rows * max(4 * n**2 / self.flops_per_second, 8 * columns / self.bytes_per_second)
