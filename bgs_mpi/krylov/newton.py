"""The Newton basis of s-step GMRES, k₁ = (A − θ₁)k₀ / γ, k₂ = (A − θ₂)k₁ / γ, ..."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from bgs_mpi.operators import LinearMap


def leja_order(points: Iterable[complex], count: int, conjugate_pairs: bool) -> list[complex]:
    """At least `count` of the points, each as far as can be from those before. They repeat if there are too few."""
    candidates = [complex(point) for point in points if point.imag >= 0 or not conjugate_pairs]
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

    def __init__(self, longest: int, repeats: int) -> None:
        """While there are fewer Ritz values than shifts, each may be used `repeats` times."""
        self._longest, self._repeats = longest, repeats
        self.reach = 0
        """The longest step that the shifts so far allow."""
        self.learned_from = 0
        """The dimension of the space whose Ritz values these are."""
        self._B = np.empty((0, 3))
        self._recurrence: list[tuple[float, complex, float]] = []

    def learn(self, hessenberg: np.ndarray) -> None:
        """Take the shifts from a matrix that represents A on a Krylov space, with its row for the next vector."""
        order, real = hessenberg.shape[1], hessenberg.dtype.kind != "c"
        sizes = [list(map(abs, row)) for row in hessenberg.tolist()]
        # This γ keeps the vectors near norm 1, which a function that takes finite differences needs.
        gamma = max(max(row[:i] + row[i + 1 :], default=0.0) for i, row in enumerate(sizes))
        if not (1e-300 < gamma < 1e300 and sum(map(sum, sizes)) < math.inf):
            return
        if order == 1:
            ritz_values = hessenberg[0].tolist()
        elif real:
            real_parts, imaginary_parts, _, _, _ = lapack.dgeev(hessenberg[:order], compute_vl=0, compute_vr=0)
            ritz_values = list(map(complex, real_parts.tolist(), imaginary_parts.tolist()))
        else:
            ritz_values = lapack.zgeev(hessenberg[:order], compute_vl=0, compute_vr=0)[0].tolist()
        # For the second of a conjugate pair, (A − θ)(A − θ̄) = (A − Re θ)² + (Im θ)² keeps all vectors real.
        self._recurrence = [
            (-shift.imag * (shift.imag / gamma) if shift.imag < 0 else 0.0, shift.real, gamma)
            if real
            else (0.0, shift, gamma)
            for shift in leja_order(ritz_values, self._longest, real)[: self._longest]
        ]
        self._B, self.learned_from = np.array(self._recurrence, hessenberg.dtype), order
        self.reach = self._repeats * order

    def generate(self, A: LinearMap, start: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with k₁ … k_s from k₀ = start. Returns rows (w, θ, γ), with A kᵢ = w kᵢ₋₁ + θ kᵢ + γ kᵢ₊₁."""
        previous, current = None, start
        for i in range(out.shape[1]):
            weight, shift, gamma = self._recurrence[i]
            following = out[:, i : i + 1]
            A.apply_shifted(current, following, shift, 1 / gamma, previous if weight else None, weight)
            previous, current = current, following
        return self._B
