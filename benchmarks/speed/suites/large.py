"""Matrices far larger than the caches, block by block and whole."""

import bgs_mpi as bgs
from speed import settings
from speed.field import KAPPA, Field
from speed.limit import Limit
from speed.race import Contender, fastest, race
from speed.report import details, milliseconds, ratio, shape, table, target

LARGE = [(400_000, 64, 4), (200_000, 128, 8), (100_000, 256, 16)]
METHODS = ("auto", "bcgsi+ls", "bcgsi+ls-mp")


def blocks() -> None:
    """SLEPc's GS is left out: at these sizes it is slower than CHOL twice, as the suite `awkward` shows."""
    ratios, changes = [], []
    for m, n, s in LARGE:
        if not settings.wanted(case := shape(m, n, s)):
            continue
        X = bgs.gallery.geometric(m, n, KAPPA)
        field, limit = Field(X), Limit()
        ours = [*(field.ours(method, s) for method in METHODS), field.basis("append", s)]
        earlier = []
        if package := settings.earlier:
            earlier = [field.ours(method, s, f"{method} of {settings.revision}", package=package) for method in METHODS]
            earlier.append(field.basis("append", s, f"append of {settings.revision}", package))
        peer = field.slepc("CHOL", s)
        race([*ours, *earlier, peer], 10, each_round=limit.sample)
        details(case, [*ours, *earlier, peer])
        share = limit.seconds(len(X), n, s) / ours[0].seconds
        figures = [*(ratio(peer, one) for one in ours if one.name != "bcgsi+ls"), f"{share:.0%}"]
        ratios.append([case, milliseconds(peer), *figures])
        changes += _changes(case, earlier, ours)
        target(f"{case}: bcgsi+ls-mp / bcgsi+ls", ours[2].seconds / ours[1].seconds, at_most=1.35 if s == 4 else 1.6)
    header = [*(f"SLEPc / {name}" for name in ("auto", "bcgsi+ls-mp", "append")), "limit / auto"]
    table("blocks", ["m × n, block", "SLEPc, ms", *header], ratios)
    table("blocks-earlier", [f"{settings.revision} / now", *METHODS, "append"], changes)


def whole() -> None:
    rows, changes = [], []
    for m, n, _ in (LARGE[0], LARGE[-1]):
        if not settings.wanted(case := shape(m, n)):
            continue
        row = [case]
        now: list[Contender] = []
        before: list[Contender] = []
        for kappa in (KAPPA, 1e12):
            field = Field(bgs.gallery.geometric(m, n, kappa))
            ours, peers, earlier = field.ours("auto", None), field.whole_matrix_peers(), []
            if kappa == KAPPA:
                del peers[-2:]  # They are for matrices that CholQR2 cannot factor.
            if package := settings.earlier:
                earlier = [field.ours("auto", None, f"qr(X) of {settings.revision}, κ = {kappa:.0e}", package=package)]
            race([ours, *earlier, *peers], 5)
            details(f"{case}, κ = {kappa:.0e}", [ours, *earlier, *peers])
            row.append(f"{ratio(fastest(peers), ours)} ({fastest(peers).name})")
            now, before = [*now, ours], before + earlier
        rows.append([*row, ratio(peers[-1], ours)])
        changes += _changes(case, before, now)
    header = ["κ = 1e6: fastest peer / qr(X)", "κ = 1e12: fastest peer / qr(X)", "κ = 1e12: TSQR / qr(X)"]
    table("whole", ["m × n", *header], rows)
    table("whole-earlier", [f"{settings.revision} / now", "κ = 1e6", "κ = 1e12"], changes)


def _changes(case: str, earlier: list[Contender], ours: list[Contender]) -> list[list[str]]:
    """A row of ratios, or none without an earlier revision."""
    pairs = list(zip(earlier, ours, strict=False))
    for before, now in pairs:
        target(f"{case}: {before.name} / now", before.seconds / now.seconds, 1.0)
    return [[case, *(ratio(*pair) for pair in pairs)]] if pairs else []
