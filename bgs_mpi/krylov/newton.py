"""The Newton basis of s-step GMRES: k₀, k₁ = (A − θ₁)k₀ / γ, k₂ = (A − θ₂)k₁ / γ, ..."""

import math

import numpy as np
from scipy.linalg import eigvals, get_blas_funcs, solve_triangular

from bgs_mpi.operators import LinearMap


def power_of_two_near(size: float) -> float:
    return math.ldexp(0.5, math.frexp(size)[1]) if size > 0 else 1.0


def leja_order(points: np.ndarray, count: int, conjugate_pairs: bool) -> list[complex]:
    """At least `count` of the points, each as far as can be from those before. They repeat if there are too few."""
    candidates = points[points.imag >= 0] if conjugate_pairs else points
    ordered: list[complex] = []
    log_distance = np.zeros(len(candidates))
    best = np.argmax(np.abs(candidates))
    while len(ordered) < count and log_distance[best] > -np.inf:
        point = complex(candidates[best])
        for chosen in (point, point.conjugate()) if conjugate_pairs and point.imag else (point,):
            ordered.append(chosen)
            with np.errstate(divide="ignore"):
                log_distance += np.log(np.abs(candidates - chosen))
        best = np.argmax(log_distance)
    return ordered * math.ceil(count / len(ordered))


class NewtonBasis:
    """Holds the shifts and the step length from one cycle, and one right-hand side, to the next."""

    def __init__(self, step: int) -> None:
        self.longest = self.step = step
        self._shifts: list[complex] = []
        self._scale = 1.0
        self._learned_from = 0

    def length(self) -> int:
        """The next step. Until there are enough Ritz values it is short, so it doubles up from 1."""
        return max(1, min(self.step, self._learned_from))

    def wants_to_learn(self, dimension: int, cycle_ends: bool) -> bool:
        return (
            self.longest > 1 and dimension > self._learned_from and (cycle_ends or dimension >= 2 * self._learned_from)
        )

    def learn(self, Z: np.ndarray, AZ: np.ndarray, unit: float) -> None:
        """Take the Ritz values as shifts, given the coordinates of the search directions and of their products."""
        dimension = Z.shape[1]
        if len(Z) < dimension or not Z.diagonal().all():
            return  # a named method has lost the basis
        hessenberg = solve_triangular(Z[:dimension], AZ.T, trans="T", check_finite=False).T
        ritz_values = eigvals(hessenberg[:dimension])
        self._shifts = [unit * shift for shift in leja_order(ritz_values, self.longest, Z.dtype.kind != "c")]
        self._scale = unit * power_of_two_near(np.abs(hessenberg).max())
        self._learned_from = dimension

    def generate(self, operator: LinearMap, start: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with k₁ … k_s from k₀ = start. Returns B, with A [k₀ … k_{s−1}] = [k₀ … k_s] B."""
        s, scale, real = out.shape[1], self._scale, out.dtype.kind != "c"
        if abs(math.log2(scale)) * s < 100:
            scale = 1.0  # γ only keeps the powers in range, and costs a pass over each
        vectors = [start, *(out[:, i : i + 1] for i in range(s))]
        axpy = get_blas_funcs("axpy", dtype=out.dtype)
        B = np.zeros((s + 1, s), out.dtype)
        for i, shift in enumerate(self._shifts[:s]):
            B[i + 1, i], B[i, i] = scale, shift.real if real else shift
            if real and shift.imag < 0:
                # The second of a conjugate pair: (A − θ)(A − θ̄) = (A − Re θ)² + (Im θ)² stays real.
                B[i - 1, i] = -shift.imag * (shift.imag / scale)
            operator.apply(vectors[i], vectors[i + 1])
            for j in np.flatnonzero(B[: i + 1, i]) if len(out) else ():
                axpy(vectors[j][:, 0], out[:, i], a=-B[j, i])
            if scale != 1:
                vectors[i + 1] *= 1 / scale
        return B
