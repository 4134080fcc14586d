"""How a contract test says what is wrong."""

from collections.abc import Iterator
from contextlib import contextmanager

from fairmesh_agent.common.errors import FairmeshError, plugin_place


@contextmanager
def no_error(case: str) -> Iterator[None]:
    try:
        yield
    except FairmeshError as error:
        raise AssertionError(f"on {case}: {error}{plugin_place(error)}") from error
    except Exception as error:
        if place := plugin_place(error):
            raise AssertionError(f"on {case}: {type(error).__name__}: {error}{place}") from error
        raise


def require(holds: bool, case: str, complaint: str) -> None:
    if not holds:
        raise AssertionError(f"on {case}: {complaint}")


def require_type(holds: bool, method: str, result: object, wanted: str) -> None:
    require(holds, method, f"it gave {result!r:.80}, and must give {wanted}")
