"""The socket's connections. No client can hold up the daemon or another client."""

import asyncio
import contextlib
import select
import socket
import struct
from collections.abc import Awaitable, Callable, Iterable

import structlog

from vold_py.control.protocol import STOPPING, Framing, Reply, Request
from vold_py.control.words import canonical
from vold_py.threads import spawn

log = structlog.get_logger()

MAX_CLIENTS = 512
KEPT_FOR_ROOT = 32
MAX_UNREAD = 1 << 20
"""Bytes that a client may leave unread before it is dropped."""
_SO_PEERGROUPS = 59
_READ_SIZE = 16384

Handler = Callable[[Request, bool], Awaitable[list[Reply]]]
"""Takes a request and whether its sender may change things. The last reply is the final one."""


def _peer(connection: socket.socket) -> tuple[int, set[int]]:
    """The uid and the groups that the client had when it connected."""
    _, uid, gid = struct.unpack(
        "iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    )
    groups = {gid}
    with contextlib.suppress(OSError):
        more = connection.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
        groups.update(struct.unpack(f"{len(more) // 4}I", more))
    return uid, groups


class Server:
    def __init__(self, handler: Handler, group: int | None) -> None:
        self._handler = handler
        self._group = group
        self._clients: dict[asyncio.StreamWriter, Framing] = {}
        self._subscribers: set[asyncio.StreamWriter] = set()
        self._waiting: dict[asyncio.StreamWriter, int | None] = {}
        """The clients in a `volume wait`, with its sequence number."""
        self._listener: asyncio.Server | None = None

    async def start(self, listener: socket.socket) -> None:
        self._listener = await asyncio.start_unix_server(
            self._accept, sock=listener, backlog=MAX_CLIENTS, limit=_READ_SIZE
        )

    async def close(self) -> None:
        if self._listener:
            self._listener.close()
        for writer, sequence in self._waiting.items():
            writer.write(self._clients[writer].encode(STOPPING, sequence))
        for writer in self._clients:
            writer.close()
        await asyncio.sleep(0)

    def broadcast(self, message: Reply) -> None:
        self._send(self._clients, message)

    def publish(self, event: Callable[[], Reply]) -> None:
        """Only for the clients that have asked for `events`; without one, nothing is built."""
        if self._subscribers:
            self._send(self._subscribers, event())

    def _send(self, writers: Iterable[asyncio.StreamWriter], message: Reply) -> None:
        for writer in writers:
            if writer.transport.get_write_buffer_size() > MAX_UNREAD:
                log.warning("client_dropped", reason="it does not read", limit=MAX_UNREAD)
                writer.transport.abort()
            elif not writer.is_closing():
                writer.write(self._clients[writer].encode(message))

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        uid, groups = _peer(writer.get_extra_info("socket"))
        if len(self._clients) >= (MAX_CLIENTS - KEPT_FOR_ROOT if uid else MAX_CLIENTS):
            writer.write(Framing().encode(Reply(400, "Too many clients")))
            writer.close()
            return
        self._clients[writer] = Framing()
        spawn(self._serve(reader, writer, privileged=uid == 0 or self._group in groups))

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, *, privileged: bool
    ) -> None:
        framing = self._clients[writer]
        try:
            while data := await reader.read(_READ_SIZE):
                for request in framing.feed(data):
                    replies = await self._answer(writer, request, privileged)
                    if writer.is_closing():
                        return
                    writer.write(
                        b"".join(framing.encode(each, request.sequence) for each in replies)
                    )
                    await writer.drain()
                    await asyncio.sleep(0)  # One client's flood of requests takes turns.
        except OSError:
            log.debug("client_lost")
        finally:
            del self._clients[writer]
            self._subscribers.discard(writer)
            writer.close()

    async def _answer(
        self, writer: asyncio.StreamWriter, request: Request, privileged: bool
    ) -> list[Reply]:
        if request.words == ("events",):
            self._subscribers.add(writer)
            return [Reply(200, "Events follow.")]
        answer = self._handler(request._replace(words=canonical(request.words)), privileged)
        if request.words[:2] == ("volume", "wait") and not writer.is_closing():
            self._waiting[writer] = request.sequence
            try:
                return await _while_connected(writer, answer)
            finally:
                del self._waiting[writer]
        return await answer


async def _while_connected(
    writer: asyncio.StreamWriter, answer: Awaitable[list[Reply]]
) -> list[Reply]:
    """A wait has no end of its own, so each one that was given up would hold a place for ever.

    The end of input is no sign of that: socat shuts its side as soon as it has sent the request.
    """
    loop, waiting = asyncio.get_running_loop(), asyncio.ensure_future(answer)
    with select.epoll() as hang_up, writer.get_extra_info("socket").dup() as connection:
        hang_up.register(connection, select.EPOLLHUP | select.EPOLLET)
        loop.add_reader(hang_up, lambda: hang_up.poll(0) and waiting.cancel())
        try:
            await asyncio.wait([waiting])
        finally:
            loop.remove_reader(hang_up)
    if waiting.cancelled():
        raise ConnectionResetError
    return waiting.result()
