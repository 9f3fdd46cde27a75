"""How many products s-step GMRES takes before its next synchronization."""

# Limits on κ(Z): before anything is known of A, below which long steps are not worth trying, and at best.
FIRST_LIMIT = 1e4
LEAST_LIMIT = 30.0
MOST_LIMIT = 1e10
# The share of a cycle's final residual that may be rounding error.
TOLERATED = 0.01


class StepLength:
    """The policy for one operator. It reads only what all ranks share.

    | event | answer |
    |---|---|
    | a step is kept whole | the next is half as long again, up to `longest` |
    | it is cut | the next is as long as what was kept |
    | it saves nothing | single steps for a while, four times as long as the last such while |
    | M fails within it | single steps for good |
    | a solve begins | `limit` is what the last solve's first cycle would have needed |
    | a cycle ends | `limit` moves so that rounding errors would have been just tolerable |

    A step takes one synchronization however much of it is kept, so a cut wastes only products.
    """

    def __init__(self, longest: int) -> None:
        self.longest = self._asked = longest
        self.limit = self._first_limit = FIRST_LIMIT
        """On κ(Z). Rounding errors in the products reach the residual magnified by that, and by κ(A)."""
        self.was_cut = False
        """Whether a step was cut since the caller last cleared this."""
        self._next = longest
        self._pause, self._waiting = 1, 0

    def begin_solve(self) -> None:
        self.longest, self.limit, self._pause, self._waiting = self._asked, self._first_limit, 1, 0

    def give_up(self) -> None:
        self.longest = self._asked = 1

    def choose(self, room: int) -> int:
        if self._waiting > 0 or self.limit < LEAST_LIMIT:
            return 1
        return max(1, min(self._next, self.longest, room))

    def after_step(self, taken: int, kept: int) -> None:
        self._waiting -= 1
        if kept > 1:
            self._pause = (self._pause + 1) // 2
        elif taken > 1:
            self._waiting, self._pause = self._pause, 4 * self._pause
        if kept < taken:
            self._next, self.was_cut = max(2, kept), True
        elif taken >= self._next:
            self._next = min(self.longest, taken + (taken + 1) // 2)

    def after_cycle(self, took_long_steps: bool, residual: float, error: float, is_first: bool) -> None:
        """The cycle was to reach `residual`, and rounding may have moved it by `error`."""
        headroom = TOLERATED * residual / error if error else MOST_LIMIT
        self.limit = min(MOST_LIMIT, headroom * (self.limit if took_long_steps else 1))
        if is_first:
            self._first_limit = self.limit
