"""What the package raises and warns of."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any, Self

Json = dict[str, Any]

# RFC 9457's type for a problem that has no other.
NO_TYPE = "about:blank"


class Error(Exception):
    """A request was refused, or the work that it began failed.

    Attributes:
        detail: What is wrong, where, and what to do.
        type: Ends in a stable slug, as in `/problems/pool-too-small`. It is `about:blank` if the
            problem does not come from an sdmm server.
        status: The HTTP status, or None if there was none.
        domains_needed: For `pool-too-small`, how many trust domains would do.
    """

    def __init__(
        self, detail: str, type: str = NO_TYPE, status: int | None = None, domains_needed: int | None = None
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.type = type
        self.status = status
        self.domains_needed = domains_needed

    @classmethod
    def _from_problem(cls, problem: Json) -> Self:
        return cls(problem["detail"], problem["type"], problem["status"], problem.get("domains_needed"))


class Unreachable(Error):
    """No whole reply came, even after retries. The request may or may not have taken effect."""


class ServerWarning(UserWarning):
    """Something that the caller should know, such as an entry rounded to zero or an operand left public."""


def warn(messages: Iterable[str]) -> None:
    """Warns once of each message, at the line that called into the package."""
    for message in dict.fromkeys(messages):
        level = 1
        frame = inspect.currentframe()
        while frame and frame.f_globals.get("__package__") == __package__:
            frame = frame.f_back
            level += 1
        warnings.warn(message, ServerWarning, stacklevel=level)
