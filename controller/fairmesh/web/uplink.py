"""The server's line to the `WebShell` in the controller's process."""

import asyncio
import itertools
import socket
from typing import Any

from fairmesh.control.operators.messages import Reply, Request, pack_request
from fairmesh.planning.execution.processes import MessagePipe
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.codec import Decoder
from fairmesh_agent.protocol.messages import MAX_BYTES_FROM_CONTROLLER

_MOST_OPEN = 32
_DECODER = Decoder[Reply](Reply, max_bytes=MAX_BYTES_FROM_CONTROLLER)


class NoAnswerError(FairmeshError):
    """The controller is busy, stopped or not yet there."""


class Uplink:
    def __init__(self, stream: socket.socket) -> None:
        self._channel = MessagePipe(stream)
        self.token: str = self._channel.receive()["token"]
        self._numbers = itertools.count()
        self._open: dict[int, asyncio.Future[dict[str, Any]]] = {}

    def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._channel.stream, self._take_answers)

    async def ask(self, command: str, **arguments: Any) -> Any:
        return await self._exchange(command, arguments)

    async def operate(self, command: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """One of the commands of `fairmesh policy`, which the controller checks just as it does theirs."""
        reply = _DECODER.decode(await self._exchange(command, arguments))
        if reply.error is not None:
            raise (InputError if reply.bad_input else FairmeshError)(reply.error)
        return reply.result

    async def _exchange(self, command: str, arguments: dict[str, Any]) -> Any:
        pack_request(Request(0, command, arguments))  # refuses what is too long, or cannot be sent
        if len(self._open) >= _MOST_OPEN and command != "glance":
            raise NoAnswerError(f"{_MOST_OPEN} requests are waiting for the controller already")
        number = next(self._numbers)
        waiting = self._open[number] = asyncio.get_running_loop().create_future()
        self._channel.send([number, command, arguments])
        answer = await asyncio.shield(waiting)
        if "error" in answer:
            raise (InputError if answer["bad_input"] else FairmeshError)(answer["error"])
        return answer["result"]

    def _take_answers(self) -> None:
        while (answer := self._channel.receive(0)) is not None:
            self._open.pop(answer["id"]).set_result(answer)
