"""One line of progress on standard error."""

import sys
from time import monotonic

_QUIET_SECONDS, _REFRESH_SECONDS, _WIDTH = 0.5, 0.1, 24


class ProgressBar:
    """With `show=None` it appears only on a terminal, and only once the run has taken a while."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total, self._done, self._shown = label, total, 0, False
        self._show = sys.stderr is not None and (sys.stderr.isatty() if show is None else show)
        self._began = monotonic()
        self._next_refresh = self._began + (_QUIET_SECONDS if show is None else 0.0)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._draw("\n")

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._show and monotonic() >= self._next_refresh:
            self._draw("")

    def _draw(self, end: str) -> None:
        elapsed, share = monotonic() - self._began, self._done / self._total
        timing = f"in {elapsed:.1f} s" if end else f"{elapsed * (1 / share - 1):.0f} s left"
        bar = ("#" * round(_WIDTH * share)).ljust(_WIDTH, ".")
        print(f"\r{self._label} [{bar}] {self._done}/{self._total} {timing:12}", end=end, file=sys.stderr, flush=True)
        self._shown, self._next_refresh = True, monotonic() + _REFRESH_SECONDS
