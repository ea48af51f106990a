"""Matrix products from workers that learn nothing of the matrices.

    import sdmm

    with sdmm.connect() as pool:
        c = pool.multiply(a, b, t=1, s=1)
        hosted = pool.host(a)
        y = hosted @ x

The coordinator that you connect to sees the matrices, so it must be yours. Its workers see only masked
shares.
"""

from ._errors import Error, ServerWarning, Unreachable
from ._hosted import Hosted, Top, Transposed
from ._jobs import Result
from ._local import local
from ._pool import Pool, connect
from ._settings import HostSettings, JobSettings

# So that tracebacks show the names that callers catch.
Error.__module__ = ServerWarning.__module__ = Unreachable.__module__ = __name__

__all__ = [
    "Error",
    "HostSettings",
    "Hosted",
    "JobSettings",
    "Pool",
    "Result",
    "ServerWarning",
    "Top",
    "Transposed",
    "Unreachable",
    "connect",
    "local",
]
