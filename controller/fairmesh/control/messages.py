"""What operators and the controller say to each other."""

from typing import Any, NamedTuple

from fairmesh_agent.messages import Count


class Request(NamedTuple):
    id: Count
    command: str
    arguments: dict[str, Any]


class Reply(NamedTuple):
    id: Count
    result: dict[str, Any]
    error: str | None
    bad_input: bool
