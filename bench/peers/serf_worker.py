"""A worker that drives Serf agents by RPC: a process each, the LAN profile, and encryption."""

import asyncio
import base64
import contextlib
import itertools
import os
import socket
from collections.abc import Callable
from typing import Any

import msgpack

from bench.peers.report import Audience, payload
from bench.peers.serve import serve

_POLL_SECONDS = 0.02
_ANSWERED = ("join", "members-filtered")


class Agent:
    """A client of one Serf agent's RPC."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.on_event: Callable[[bytes], None] = lambda _: None
        self._reader, self._writer = reader, writer
        self._numbers = itertools.count(1)
        self._calls: dict[int, tuple[str, asyncio.Future[Any]]] = {}
        self._unpacker = msgpack.Unpacker(raw=True)
        self._task = asyncio.create_task(self._read())

    async def call(self, command: str, **body: object) -> Any:
        number, answer = next(self._numbers), asyncio.get_running_loop().create_future()
        self._calls[number] = command, answer
        for part in ({"Command": command, "Seq": number}, body):
            self._writer.write(msgpack.packb(part, use_bin_type=False))
        return await answer

    async def _read(self) -> None:
        """A header under the number of a call that is over belongs to the stream of events."""
        with contextlib.suppress(EOFError, ConnectionError):
            while header := await self._next():
                command, answer = self._calls.pop(header[b"Seq"], ("", None))
                if answer is None:
                    self.on_event((await self._next())[b"Payload"])
                elif header[b"Error"]:
                    answer.set_exception(RuntimeError(f"{command}: {header[b'Error']!r}"))
                else:
                    answer.set_result(await self._next() if command in _ANSWERED else None)

    async def _next(self) -> Any:
        while (value := next(self._unpacker, None)) is None:
            if not (data := await self._reader.read(2**16)):
                raise EOFError
            self._unpacker.feed(data)
        return value


class Host:
    """The agents of one worker. Each public method answers the request of that name."""

    def __init__(self) -> None:
        self._key = base64.b64encode(os.urandom(32)).decode()
        self._agents: dict[int, Agent] = {}
        self._processes: dict[int, asyncio.subprocess.Process] = {}
        self._first = ""
        self._audience = Audience()

    async def launch(self, index: int, listens: bool) -> int:
        address, port = f"127.0.0.1:{_free_port()}", _free_port()
        self._first = self._first or address
        process = self._processes[index] = await asyncio.create_subprocess_exec(
            *("serf", "agent", f"-node=n{index}", f"-bind={address}", f"-advertise={address}"),
            *(f"-rpc-addr=127.0.0.1:{port}", f"-encrypt={self._key}", "-log-level=err"),
            stdout=asyncio.subprocess.DEVNULL,
        )
        while index not in self._agents:
            await asyncio.sleep(_POLL_SECONDS)
            if process.returncode is not None:
                raise RuntimeError(f"an agent exited with {process.returncode}")
            with contextlib.suppress(ConnectionRefusedError):
                self._agents[index] = Agent(*await asyncio.open_connection("127.0.0.1", port))
        await self._agents[index].call("handshake", Version=1)
        if listens:
            self._audience.add(index)
            self._agents[index].on_event = lambda data: self._hear(index, data)
            await self._agents[index].call("stream", Type="user")
        return process.pid

    async def join(self, index: int) -> None:
        await self._agents[index].call("join", Existing=[self._first], Replay=False)

    async def kill(self, index: int) -> None:
        self._processes[index].kill()
        del self._agents[index]

    async def until_all_list(self, name: str, status: str, count: int) -> None:
        """The lists are polled, because Serf holds events back in order to coalesce them."""
        for agent in self._agents.values():
            while True:
                answer = await agent.call("members-filtered", Name=name, Status=status)
                if len(answer[b"Members"] or ()) >= count:
                    break
                await asyncio.sleep(_POLL_SECONDS)

    async def publish(self, size: int, broadcasts: list[tuple[int, int]]) -> None:
        for index, number in broadcasts:
            data = payload(number, size)
            await self._agents[index].call("event", Name="b", Payload=data, Coalesce=False)

    def _hear(self, index: int, data: bytes) -> None:
        self._audience.hear(index, data)
        self._audience.flush()


_PORTS = iter(range(20_000, 30_000))


def _free_port() -> int:
    """Below the range from which connections get theirs, so that none takes it meanwhile."""
    for port in _PORTS:
        tcp, udp = socket.socket(), socket.socket(type=socket.SOCK_DGRAM)
        with tcp, udp, contextlib.suppress(OSError):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port
    raise OSError("no port is free")


if __name__ == "__main__":
    asyncio.run(serve(Host()))
