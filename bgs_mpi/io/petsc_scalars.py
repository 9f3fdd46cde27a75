"""Whether the bits of a PETSc file's values fit the type that its length suggests.

A float64 is as long as a complex64, and a complex128 as a float128.
"""

import numpy as np

from bgs_mpi.io.source import Source

# A double's last 32 bits pass for the imaginary part of its first 32 in about one case of ten.
SIMILAR_SIZE, LEAST_DISTINCT = 1e4, 4
UNLIKELY_SIZE = 1e40


def _looks_like_complex64(values: np.ndarray) -> bool:
    """Of float64 values: whether their halves are float32 numbers of similar size."""
    halves = values.astype(">f8").view(">f4").reshape(-1, 2)
    halves = halves[halves.view(">u4")[:, 1] << 1 != 0]
    with np.errstate(all="ignore"):
        real, imaginary = np.abs(halves.astype(float)).T
        similar = (real == 0) | ((imaginary < SIMILAR_SIZE * real) & (real < SIMILAR_SIZE * imaginary))
    bits = np.unique(halves.view(">u4")[:, 1])
    # A float32 that was widened sets only three of those bits. A short imaginary part, such as 1, sets a few more.
    short = not (bits << 16).any() and bool((bits << 3).any())
    return bool(len(bits) and similar.mean() > 0.75 and (short or np.count_nonzero(bits << 3) >= LEAST_DISTINCT))


def _looks_like_float128(values: np.ndarray) -> bool:
    """Of complex128 values: whether their real parts crowd around 2, and their imaginary parts are 0 or random bits."""
    real, imaginary = np.abs(values.real[values != 0]), np.abs(values.imag[values.imag != 0])
    if not len(imaginary):
        # The images of the float128 numbers from 1/256 to 256.
        return len(np.unique(real)) > 1 and bool(((real >= 1.4375) & (real < 2.875)).all())
    wild = ~((imaginary < UNLIKELY_SIZE) & (imaginary > 1 / UNLIKELY_SIZE))
    return bool(wild.mean() > 0.5 and ((real > 2**-8) & (real < 2**8)).all())


def remark_on_type(source: Source, values: np.ndarray) -> None:
    """`values` are some of the file's, in the type that was assumed."""
    if values.dtype == np.float64:
        remark = "read its entries as float64. If PETSc was built for complex single precision, add :complex64"
        if _looks_like_complex64(values):
            source.doubt(f"{remark}, as their bits suggest. Otherwise add :float64")
        # Such short numbers are also those of a complex64 without its imaginary part.
        elif not (values.view(np.uint64) << np.uint64(32)).any():
            source.notes.append(remark)
    elif values.dtype == np.complex128:
        remark = "read its entries as complex128. They are wrong if PETSc was built for quadruple precision"
        if _looks_like_float128(values):
            source.doubt(f"{remark}, as their bits suggest. Otherwise add :complex128")
        elif not values.imag.any():
            source.notes.append(remark)
