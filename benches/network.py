"""Relays on loopback that limit and delay TCP connections, as a link would. They lose nothing."""

import asyncio
import socket
import threading
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import Self

CHUNK = 64 << 10
# A connection may book its line this far ahead, which hides the timer's jitter.
LEAD_SECONDS = 0.01
# The most that one connection has on its way, in chunks.
WINDOW = 256


@dataclass(frozen=True)
class Link:
    """Megabits a second and seconds of delay, each way. All workers share it, or each has its own."""

    megabits: float = inf
    delay: float = 0
    is_shared: bool = True

    def __str__(self) -> str:
        speed = f"{self.megabits / 1000:g} Gbit/s" if self.megabits >= 1000 else f"{self.megabits:g} Mbit/s"
        return f"{speed}, {'shared' if self.is_shared else 'each'}"


class Network:
    """`link` may be changed at any time."""

    def __init__(self) -> None:
        self.link = Link()
        self._loop = asyncio.new_event_loop()
        self._servers: list[asyncio.Server] = []
        self._free_at: dict[tuple[str, int], float] = defaultdict(float)

    def __enter__(self) -> Self:
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        for server in self._servers:
            self._loop.call_soon_threadsafe(server.close)

    def relay(self, port: int) -> int:
        """A port whose connections pass through the link to this one."""
        listener = socket.create_server(("127.0.0.1", 0))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * CHUNK)

        async def connect(near_in: asyncio.StreamReader, near_out: asyncio.StreamWriter) -> None:
            await asyncio.sleep(2 * self.link.delay)  # TCP's handshake.
            with suppress(OSError):
                far_in, far_out = await asyncio.open_connection("127.0.0.1", port)
                await asyncio.gather(
                    self._carry(near_in, far_out, "up", port), self._carry(far_in, near_out, "down", port)
                )
            near_out.close()

        starting = asyncio.start_server(connect, sock=listener)
        self._servers.append(asyncio.run_coroutine_threadsafe(starting, self._loop).result())
        return int(listener.getsockname()[1])

    async def _carry(
        self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, way: str, port: int
    ) -> None:
        on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(WINDOW)

        async def deliver() -> None:
            while (due := await on_the_way.get())[1]:
                await sleep_until(due[0])
                if not sink.is_closing():
                    sink.write(due[1])
                    with suppress(OSError):
                        await sink.drain()
            sink.close()

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while chunk := await source.read(CHUNK):
                line = way, 0 if self.link.is_shared else port
                sent = max(time.monotonic(), self._free_at[line]) + 8 * len(chunk) / (
                    1e6 * self.link.megabits
                )
                self._free_at[line] = sent
                await on_the_way.put((sent + self.link.delay, chunk))
                await sleep_until(sent - LEAD_SECONDS)
        await on_the_way.put((0, b""))
        await delivering


async def sleep_until(moment: float) -> None:
    if (left := moment - time.monotonic()) > 0:
        await asyncio.sleep(left)
