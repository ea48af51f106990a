"""One line on standard error that says how far long work has come."""

import shutil
import sys
import time
from typing import Self

QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.1


class Progress:
    """It appears once the work has taken a while, and is wiped when the work ends."""

    def __init__(self, wanted: bool | None) -> None:
        self.is_shown = sys.stderr is not None and (_is_watched() if wanted is None else wanted)
        self.part = ""
        self._next_draw = time.monotonic() + QUIET_SECONDS
        self._width = 0

    @property
    def poll_seconds(self) -> float:
        """How long a poll may wait. Proxies drop a request that is silent for much longer."""
        return 0.5 if self.is_shown else 10

    def show(self, doing: str, done: int = 0, total: int = 0) -> None:
        if not self.is_shown or time.monotonic() < self._next_draw:
            return
        self._next_draw = time.monotonic() + REDRAW_SECONDS
        line = f"sdmm: {self.part}{doing}" + (f" {100 * done // total}%" if total else "")
        line = line[: shutil.get_terminal_size().columns - 1]
        print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
        self._width = len(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    return "ipykernel" in sys.modules or sys.stderr.isatty()
