"""Which columns are exactly dependent on earlier ones, by arithmetic modulo a prime.

A floating-point number is an integer times a power of two, so it has a residue, and any exact linear relation among
columns also holds among their residues. The Gram matrix of those, with random weights on the rows, has the same
relations. It has a false one with a chance of one in a million for each column.
"""

import numpy as np

from bgs_mpi.calls.agreement import Agreement

# One more than a multiple of four, so that −1 has a square root. The powers of two take every residue but zero.
PRIME = 1_048_573
IMAGINARY_UNIT = pow(2, (PRIME - 1) // 4, PRIME)
# So many products of two residues add up exactly in a double.
ROWS_AT_A_TIME = 2048
DIGITS, LEAST_EXPONENT, MOST_EXPONENT = 53, -1073, 1024


def exactly_independent(A: np.ndarray, agreement: Agreement) -> np.ndarray:
    """The numbers of the columns that are independent of those before them. Collective, in two synchronizations."""
    with agreement:
        gram = _weighted_gram(A, np.random.default_rng([0x7261, agreement.comm.rank]))
    agreement.reach()
    rows, independent = agreement.comm.sum(gram).astype(np.int64) % PRIME, []
    for j in range(A.shape[1]):
        if len(nonzero := rows[:, 0].nonzero()[0]):
            pivot_row = rows[nonzero[0]] * pow(int(rows[nonzero[0], 0]), -1, PRIME) % PRIME
            rows = np.delete(rows - np.outer(rows[:, 0], pivot_row), nonzero[0], axis=0) % PRIME
            independent.append(j)
        rows = rows[:, 1:]
    return np.array(independent, int)


def _weighted_gram(A: np.ndarray, random: np.random.Generator) -> np.ndarray:
    powers = np.array([pow(2, exponent - DIGITS, PRIME) for exponent in range(LEAST_EXPONENT, MOST_EXPONENT + 1)])

    def residues(reals: np.ndarray) -> np.ndarray:
        fractions, exponents = np.frexp(reals.astype(float))
        return np.ldexp(fractions, DIGITS).astype(np.int64) % PRIME * powers[exponents - LEAST_EXPONENT] % PRIME

    gram = np.zeros((A.shape[1], A.shape[1]))
    for start in range(0, len(A), ROWS_AT_A_TIME):
        block = A[start : start + ROWS_AT_A_TIME]
        plain = residues(block.real)
        if A.dtype.kind == "c":
            plain = (plain + IMAGINARY_UNIT * residues(block.imag)) % PRIME
        weighted = plain * random.integers(1, PRIME, (len(block), 1)) % PRIME
        gram = (gram + plain.T.astype(float) @ weighted.astype(float)) % PRIME
    return gram
