"""Two things that the server takes, as the document says in words, and that its schemas leave out."""

import schemathesis
from schemathesis.core.failures import AcceptedNegativeData


def has_null_for_absent(body):
    """In a schema, this would give every optional field of a generated client a third state."""
    return None in body.values()


def has_booleans(matrix):
    """In a schema, they would widen `Entry`, which results and `modulus` share."""
    rows = [row for row in matrix if isinstance(row, list)] if isinstance(matrix, list) else []
    return any(isinstance(entry, bool) for row in rows for entry in row)


@schemathesis.hook
def filter_failure(context, failure, case, response):
    """Whether a failure stands."""
    body = case.body
    if not isinstance(failure, AcceptedNegativeData) or not isinstance(body, dict):
        return True
    return not (
        has_null_for_absent(body) or any(has_booleans(body.get(name)) for name in ("a", "b", "queries"))
    )
