"""The Newton basis of s-step GMRES, k₁ = (A − θ₁)k₀ / γ, k₂ = (A − θ₂)k₁ / γ, ..."""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from bgs_mpi.operators import LinearMap


def leja_order(points: np.ndarray, count: int, conjugate_pairs: bool) -> list[complex]:
    """At least `count` of the points, each as far as can be from those before. They repeat if there are too few."""
    candidates = [complex(point) for point in points.tolist() if point.imag >= 0 or not conjugate_pairs]
    products = [1.0] * len(candidates)
    ordered: list[complex] = []
    point = max(candidates, key=abs)
    while len(ordered) < count:
        for chosen in (point, point.conjugate()) if conjugate_pairs and point.imag else (point,):
            ordered.append(chosen)
            most = max(products) or 1.0
            products = [so_far / most * abs(other - chosen) for so_far, other in zip(products, candidates, strict=True)]
        if not max(products) > 0:
            break
        point = candidates[products.index(max(products))]
    return ordered * math.ceil(count / len(ordered))


class NewtonBasis:
    """The shifts θ are Ritz values in Leja order. They serve all cycles and right-hand sides of one operator."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self.learned_from = 0
        """The dimension of the space whose Ritz values these are."""
        self._B = np.empty((0, 3))
        self._recurrence: list[tuple[complex, float, float]] = []

    def learn(self, hessenberg: np.ndarray) -> None:
        """Take the shifts from a square matrix that represents A on a Krylov space."""
        size, real = float(np.abs(hessenberg).max()), hessenberg.dtype.kind != "c"
        if not 1e-300 < size < 1e300:
            return
        H = hessenberg / size
        *parts, _, _, failed = get_lapack_funcs("geev", dtype=H.dtype)(H, compute_vl=False, compute_vr=False)
        if failed:
            return
        shifts = leja_order(parts[0] + 1j * parts[1] if real else parts[0], self._longest, real)[: self._longest]
        # This γ keeps the vectors near norm 1, which a function that takes finite differences needs.
        np.fill_diagonal(H, 0)
        gamma = float(np.abs(H).max()) or 1.0
        # For the second of a conjugate pair, (A − θ)(A − θ̄) = (A − Re θ)² + (Im θ)² keeps all vectors real.
        bands = [
            (
                -(shift.imag**2) / gamma * size if real and shift.imag < 0 else 0.0,
                (shift.real if real else shift) * size,
            )
            for shift in shifts
        ]
        self._B = np.array([(weight, shift, gamma * size) for weight, shift in bands], H.dtype)
        self._recurrence = [(shift, 1 / (gamma * size), weight) for weight, shift in bands]
        self.learned_from = len(H)

    def generate(self, A: LinearMap, start: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with k₁ … k_s from k₀ = start. Returns rows (w, θ, γ), with A kᵢ = w kᵢ₋₁ + θ kᵢ + γ kᵢ₊₁."""
        previous, current = None, start
        for i in range(out.shape[1]):
            shift, scale, weight = self._recurrence[i]
            following = out[:, i : i + 1]
            A.apply_shifted(current, following, shift, scale, previous if weight else None, weight)
            previous, current = current, following
        return self._B
