"""Seeded streams that look like simulations, and what must hold of them. NumPy judges, through the F of B = FᴴF."""

import itertools
import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from checks import DTYPES, limit, mine, whole
from snapshots import best_errors, mass, root

import bgs_mpi as bgs


def pulse(x, t, random):
    """It enters and leaves, so the stream starts and ends far below the smallest normal number."""
    return np.exp(-(((x - random.uniform(1, 3) * (t - 0.5) - 0.5) / random.uniform(0.02, 0.3)) ** 2))


def front(x, t, random):
    return random.integers(2) + np.tanh((x - random.uniform(0.2, 2) * t) / 10 ** random.uniform(-2.5, -0.5))


def indicator(x, t, random):
    return 1.0 * (x < random.uniform(0.1, 1.2) * t)


def diffusion(x, t, random):
    k = np.arange(1, 25)
    return np.sin(np.pi * x * k) / k @ np.exp(-(10 ** random.uniform(-1, 2)) * k[:, None] ** 2 * t)


def noisy_waves(x, t, random):
    waves = sum(np.sin(random.uniform(1, 30) * x - random.uniform(1, 30) * t) for _ in range(3))
    return waves + 10 ** random.uniform(-9, -1) * random.standard_normal(waves.shape)


FIELDS = [pulse, pulse, front, indicator, diffusion, noisy_waves]
PRODUCTS = ["none", "weights", "graded", "mask", "mass", "masked mass", "H1", "seminorm", "biharmonic", "penalty"]


class Stream(NamedTuple):
    name: str
    X: np.ndarray
    F: Any
    product: Any
    rtol: float
    cuts: list[int]
    """Where the blocks start, and then where the last ends."""

    @property
    def options(self):
        return {"rtol": self.rtol, "product": self.product}


def factor(kind, m, dtype, random):
    h = 1 / m
    D = sp.csr_array(sp.diags([-1 / h, 1 / h], [0, 1], shape=(m - 1, m)))
    sea = sp.diags(1.0 * (np.sin(random.uniform(3, 30) * np.linspace(0, 1, m) + random.uniform(0, 6)) < 0.5))
    return {
        "none": lambda: sp.eye(m),
        "weights": lambda: sp.diags(random.uniform(0.5, 1, m) * 10 ** random.uniform(-5, 5)),
        "graded": lambda: sp.diags(np.logspace(0, -random.uniform(1, 8), m)),
        "mask": lambda: sea * 0.1,
        "mass": lambda: sp.csr_array(root(mass(m, dtype))),
        "masked mass": lambda: sp.csr_array(root(mass(m, dtype))) @ sea,
        "H1": lambda: sp.vstack([10 ** random.uniform(0, 1.5) * D, sp.eye(m)]),
        "seminorm": lambda: sp.diags(random.uniform(0.5, 2, m - 1)) @ D,
        "biharmonic": lambda: sp.diags([-1.0, 2, -1], [-1, 0, 1], shape=(m, m)) / h**2,
        "penalty": lambda: sp.vstack([D, 1e6 * sp.eye(1, m)]),
    }[kind]().tocsr()


def stream(seed, comm):
    random, dtype = np.random.default_rng([0x7374, seed]), np.dtype(DTYPES[seed % 4])
    m, n, single = random.integers(20, 130), random.integers(5, 220), dtype.char in "fF"
    field, kind = FIELDS[random.integers(len(FIELDS))], PRODUCTS[seed // 4 % len(PRODUCTS)]
    x, t = np.linspace(0, 1, m)[:, None], np.linspace(0, 1, n)
    decades = (25 if single else 250) * random.choice([0, 0, 0.2, 1]) * random.uniform(-1, 0.9, 2)
    X = field(x, t, random) * np.logspace(*decades, n)
    X = (X * np.exp(1j * (3 * x + 5 * t)) if dtype.kind == "c" else X).astype(dtype)
    F = factor(kind, m, dtype, random)
    B = sp.csr_array(F.conj().T @ F)
    X[B.diagonal() == 0] = random.choice([np.nan, 9.96921e36, 0, -999])
    if kind in ("none", "weights", "graded", "mask"):
        product = None if kind == "none" else mine(B.diagonal(), comm)
    else:
        rows = mine(B, comm)
        product = rows if random.integers(3) else lambda block: rows @ whole(block, comm)
    widest = random.choice([1, 8, 50, 300])
    cuts = np.unique(np.minimum(np.cumsum([0, *random.integers(1, widest + 1, n)]), n)).tolist()
    rtol = 10 ** random.uniform(-6 if single else -13, -1)
    return Stream(f"{seed}: {field.__name__}, {kind}, {dtype}, {m} x {n}", X, F, product, rtol, cuts)


def blocks(case, comm, first=0):
    local = mine(case.X, comm)
    return [local[:, start:stop] for start, stop in itertools.pairwise(case.cuts) if start >= first]


def in_norm(case, A):
    """FA in double precision. Only stored entries multiply, so weightless rows do not count."""
    F = case.F.copy()
    F.eliminate_zeros()
    return F @ A.astype(np.result_type(A, float))


def assert_bounds(case, result, comm):
    U = whole(result.U, comm)
    assert len(set(comm.allgather((result.s.tobytes(), result.Vh.tobytes(), result.error)))) == 1
    FX, FU, info = in_norm(case, case.X), in_norm(case, U), np.finfo(U.dtype)
    unit = np.abs(FX).max()
    if unit < info.tiny / info.eps:  # the singular values themselves cannot be stored
        return
    FX, s = FX / unit, result.s.astype(float) / unit
    norm, rounding = np.linalg.norm(FX), 2 * limit(U.dtype)
    # How much the terms of the product cancel in the snapshots, and so how much more rounding costs.
    stiffness = np.linalg.norm(in_norm(case._replace(F=abs(case.F)), abs(case.X)) / unit) / norm
    # The error of svd is no bound but a value, and so is itself subject to rounding.
    allowed = result.error + (rounding if result.stats is None else 0)
    error, residual = (np.linalg.norm(FX - FU @ C) / norm for C in (FU.conj().T @ FX, s[:, None] * result.Vh))
    assert error <= allowed and residual <= allowed + rounding, case.name
    assert np.abs(s - np.linalg.svd(FX, compute_uv=False)[: len(s)]).max(initial=0) <= (allowed + rounding) * norm
    gross = np.linalg.norm(in_norm(case._replace(F=abs(case.F)), abs(U)))
    floor = 10 * rounding * stiffness + 30 * info.eps * gross + 1e-14 * gross**2
    if "seminorm" in case.name:
        floor += (1e-6 + 500 * info.eps) * stiffness
    assert result.error <= max(case.rtol, floor), case.name
    assert len(s) <= 1.1 * np.count_nonzero(best_errors(FX) > case.rtol / 2) + 2 or case.rtol < floor, case.name
    loss = np.abs(FU.conj().T @ FU - np.eye(len(s))).max(initial=0)
    assert loss <= rounding + 4 * info.eps * (gross + stiffness) + 2e-16 * gross**2, case.name


def check_stream(seed, comm):
    case = stream(seed, comm)
    local = mine(case.X, comm)
    pod = bgs.POD(len(local), dtype=local.dtype, compute_vh=True, **case.options)
    for block in blocks(case, comm):
        pod.add(block)
    assert_bounds(case, pod.result(), comm)
    U, s, Vh = result = bgs.svd(local, **case.options)
    assert_bounds(case, bgs.SVDResult(U, s, Vh, result.error, None), comm)


def interrupt(call, moment):
    """Raise KeyboardInterrupt before that line of ours in the call, counted from 0. Returns the lines that ran."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if "bgs_mpi" not in frame.f_code.co_filename:
            return None
        if event == "line":
            if lines == moment:
                raise KeyboardInterrupt
            lines += 1
        return trace

    earlier, errors = sys.gettrace(), np.geterr()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(earlier)
        np.seterr(**errors)
    return lines


def check_interrupted_pod(seed, path, comm):
    """Returns whether it went on, or else refused to."""
    case, random = stream(seed, comm), np.random.default_rng(seed)
    parts = blocks(case, comm)
    pods = [bgs.POD(len(parts[0]), dtype=case.X.dtype, compute_vh=True, **case.options) for _ in range(2)]
    # Mostly an add that takes a batch in, since the others do next to nothing.
    odds = np.diff(np.array(case.cuts) // 32) + 0.01
    chosen = random.choice(len(parts), p=odds / odds.sum())
    for pod, block in itertools.product(pods, parts[:chosen]):
        pod.add(block)
    twin, pod = pods
    calls = [lambda pod=pod: pod.add(parts[chosen]) if seed % 5 else pod.result() for pod in pods]
    interrupt(calls[1], random.integers(interrupt(calls[0], None)))
    assert pod.snapshots in (case.cuts[chosen], twin.snapshots)
    try:
        if seed % 2:
            pod.save(path)
            pod = bgs.POD.load(path, product=case.product)
        for block in blocks(case, comm, pod.snapshots):
            pod.add(block)
        result = pod.result()
    except bgs.Error as error:
        assert_refuses(error, lambda: pod.add(parts[0]), pod.result, lambda: pod.save(path))
        return False
    assert_bounds(case, result, comm)
    return True


def check_interrupted_basis(seed, path, comm):
    case, random = stream(seed, comm), np.random.default_rng(seed)
    if "seminorm" in case.name:  # where X = QR holds only to √u
        case = stream(seed + 4, comm)
    X, width = case.X[:, :: case.X.shape[1] // 40 + 1], random.integers(1, 6)
    X = X * (np.nan_to_num(np.abs(in_norm(case, X))).max(axis=0) > np.finfo(X.dtype).tiny ** 0.8)
    parts = [mine(X, comm)[:, start : start + width] for start in range(0, X.shape[1], width)]
    options = {"capacity": 2, "dtype": X.dtype, "dependent": "drop", "product": case.product}
    bases, chosen = [bgs.Basis(len(parts[0]), **options) for _ in range(2)], random.integers(len(parts))
    add = bgs.Basis.push if seed % 3 == 0 else bgs.Basis.append
    for basis, block in itertools.product(bases, parts[:chosen]):
        add(basis, block)
    twin, basis = bases
    interrupt(lambda: add(basis, parts[chosen]), random.integers(interrupt(lambda: add(twin, parts[chosen]), None)))
    try:
        basis.flush()
    except bgs.Error as error:
        assert add is bgs.Basis.push
        calls = basis.append, basis.push, basis.coefficients
        assert_refuses(error, lambda: basis.save(path), *(lambda call=call: call(parts[0]) for call in calls))
        return False
    if seed % 2:
        basis.save(path)
        basis = bgs.Basis.load(path, product=case.product)
    done = basis.R.shape[1]
    assert done in (chosen * width, chosen * width + parts[chosen].shape[1])
    for block in parts[-(-done // width) :]:
        basis.append(block)
    Q = whole(basis.Q, comm)
    FX, FQ, gross = in_norm(case, X), in_norm(case, Q), np.linalg.norm(in_norm(case._replace(F=abs(case.F)), abs(Q)))
    units, allowed = np.abs(FX).max(axis=0) + ~FX.any(axis=0), 20 * limit(X.dtype) + 4 * np.finfo(X.dtype).eps * gross
    residuals = np.linalg.norm(FX / units - FQ @ (basis.R / units), axis=0)
    assert (residuals <= allowed * np.linalg.norm(FX / units, axis=0)).all(), case.name
    assert np.abs(FQ.conj().T @ FQ - np.eye(Q.shape[1])).max(initial=0) <= allowed + 2e-16 * gross**2, case.name
    return True


def assert_refuses(error, *calls):
    assert "interrupted" in str(error)
    for call in calls:
        try:
            call()
        except bgs.Error as later:
            assert str(later) == str(error)
        else:
            raise AssertionError("a call went through after a refusal")
