"""Reading files."""

import io

import numpy as np
import pandas
from harness import Array
from products import check, random
from report import Figures, size
from rig import least, peak_memory, pool

# Linear growth, with a fifth more for noise.
TENFOLD = 12


def csv() -> None:
    """An upload of 2000 × 2000 entries as CSV beside pandas, and one with ten times the rows."""
    figures, shape = Figures(), (2000, 2000)
    compare(figures, "integers", random.integers(-(10**6), 10**6, shape))
    compare(figures, "floats", random.standard_normal(shape))


def compare(figures: Figures, kind: str, table: Array) -> None:
    text = "".join(",".join(map(repr, row)) + "\n" for row in table.tolist()).encode()
    theirs = least(lambda: pandas.read_csv(io.BytesIO(text), header=None))
    time, memory = min(upload(text, table) for _ in range(3))
    figures.ratio(f"`pandas.read_csv` over an upload, {size(len(text))} of {kind}", theirs, time, least=1)
    more_time, more_memory = min(upload(text * 10, np.tile(table, (10, 1))) for _ in range(2))
    figures.ratio(f"Ten times the {kind}: CPU", more_time, time, most=TENFOLD)
    measured = f"{size(more_memory)} / {size(memory)}"
    figures.add(f"Ten times the {kind}: memory", measured, more_memory / memory, most=TENFOLD)


def upload(text: bytes, table: Array) -> tuple[float, int]:
    """A new coordinator's CPU and added memory. A product with a column shows that it read the table."""
    with pool(1) as fresh:
        idle = peak_memory(fresh.coordinator)
        with fresh.metered() as cost:
            matrix = fresh.upload(text)
        added = peak_memory(fresh.coordinator) - idle
        column = random.integers(1, 1000, (table.shape[1], 1))
        job = fresh.finish(a_id=matrix, b=column.tolist(), t=0)
        check(table, column, fresh.api.product(job["id"]))
    return cost.coordinator, added
