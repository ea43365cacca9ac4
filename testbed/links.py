"""A TCP relay on loopback, to stand for a slow or failing link, or a managed Redis' address."""

import contextlib
import socket
import threading
import time
from collections.abc import Callable
from typing import Self


class Relay:
    """New connections go to `target`, which may be changed. Open ones stay where they are."""

    def __init__(self, target: int, bits_per_second: float = float("inf")) -> None:
        self.target, self._rate = target, bits_per_second / 8
        self.inspect: Callable[[bytes, bool], bool] = lambda data, is_request: True
        """Sees all that passes. It may block, and ends the connection by giving False."""
        self.carried = {True: 0, False: 0}
        """Bytes of requests, and of answers."""
        self._free_at, self._lock = {True: 0.0, False: 0.0}, threading.Lock()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self._open: set[socket.socket] = {self._listener}
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with (
            contextlib.suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self.target)) as server,
        ):
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._open |= {client, server}
            answers = threading.Thread(target=self._pump, args=[server, client, False], daemon=True)
            answers.start()
            self._pump(client, server, True)
            answers.join()
            self._open -= {client, server}

    def _pump(self, source: socket.socket, sink: socket.socket, is_request: bool) -> None:
        with contextlib.suppress(OSError):
            while (data := source.recv(1 << 16)) and self.inspect(data, is_request):
                with self._lock:  # All connections share the one link.
                    self.carried[is_request] += len(data)
                    start = max(self._free_at[is_request], time.monotonic() - 0.01)
                    due = self._free_at[is_request] = start + len(data) / self._rate
                time.sleep(max(due - time.monotonic(), 0))
                sink.sendall(data)
        _shut(source, sink)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        _shut(*list(self._open))
        self._listener.close()


def _shut(*ends: socket.socket) -> None:
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
