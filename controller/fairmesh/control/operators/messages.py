"""What operators and the controller say to each other."""

from typing import Any, NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.codec import MAX_TEXT_CHARS, encode
from fairmesh_agent.protocol.messages import Count


class Request(NamedTuple):
    id: Count
    command: str
    arguments: dict[str, Any]


class Reply(NamedTuple):
    id: Count
    result: dict[str, Any]
    error: str | None
    bad_input: bool


def pack_request(request: Request) -> bytes:
    try:
        data = encode(request)
    except UnicodeError:
        raise InputError("a name or setting is no valid text") from None
    except OverflowError:
        raise InputError("a setting is a whole number of more than 64 bits") from None
    if len(data) > MAX_TEXT_CHARS:
        raise InputError(f"the settings are longer than the limit of {MAX_TEXT_CHARS} bytes")
    return data
