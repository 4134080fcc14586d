"""A storm's operator, who changes the policy and reloads the scenario by real requests."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from fairmesh.control.operators.messages import Reply, Request, pack_request
from fairmesh.model.policy import Policy
from fairmesh.run.faults.backend import StormBackend
from fairmesh.run.faults.storm import HUNG_ALLOCATOR
from fairmesh_agent.protocol.codec import Decoder
from fairmesh_agent.protocol.messages import MAX_BYTES_FROM_CONTROLLER

_REPLIES = Decoder[Reply](Reply, max_bytes=MAX_BYTES_FROM_CONTROLLER)


class Operator:
    """`on_promise` is given each policy that the controller confirms, and so promises to keep."""

    def __init__(
        self,
        backend: StormBackend,
        counts: Counter[str],
        fail: Callable[[str, str], None],
        on_promise: Callable[[Policy], None],
    ) -> None:
        self.is_cancelling = False
        """Whether the controller is just now serving a request that ends earlier trials."""
        self._backend, self._counts, self._fail, self._on_promise = backend, counts, fail, on_promise
        self._ids = itertools.count(1)
        self._waiting: dict[int, Request] = {}

    @property
    def unanswered(self) -> list[str]:
        """The commands that are owed a reply. None is owed for a trial that hangs."""
        return [request.command for request in self._waiting.values() if not _hangs(request)]

    def ask(self, command: str, arguments: Mapping[str, Any]) -> None:
        """The controller must be running."""
        request = Request(next(self._ids), command, dict(arguments))
        hung = [earlier.id for earlier in self._waiting.values() if _hangs(earlier) and command != "reload"]
        was_on_trial = self._backend.has_hung_trial
        self._waiting[request.id] = request
        self.is_cancelling = command != "reload"
        self._backend.serve_operator(pack_request(request), self._take_reply)
        self.is_cancelling = False
        if hung and (self._backend.has_hung_trial or any(number in self._waiting for number in hung)):
            self._fail("trial", f"{command} did not cancel a hung trial")
        elif hung and was_on_trial:
            self._counts[f"hung_trials_ended_by_{command}"] += 1

    def hang_up(self) -> None:
        """The controller has died, and will answer nothing."""
        self._waiting.clear()

    def _take_reply(self, data: bytes) -> None:
        reply = _REPLIES.decode(data)
        request = self._waiting.pop(reply.id, None)
        if request is None or reply.bad_input:
            self._fail("request", f"request {reply.id} was answered twice, or taken for bad input: {reply.error}")
        elif request.command == "set_policy" and reply.error is None:
            self._counts["policy_swaps_confirmed"] += 1
            self._on_promise(Policy.model_validate(reply.result["policy"]))


def _hangs(request: Request) -> bool:
    return request.arguments.get("allocator") == HUNG_ALLOCATOR
