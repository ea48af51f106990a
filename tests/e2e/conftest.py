from contextlib import ExitStack

import pytest


@pytest.fixture
def keep():
    """Holds a context manager open for the rest of the test."""
    with ExitStack() as held:
        yield held.enter_context
