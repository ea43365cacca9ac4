"""The API's process.

Its arguments are the pipe for its pulse, the listening socket, and the embedded server's folder.
"""

import socket
import sys
from collections.abc import Callable
from pathlib import Path

import uvicorn

from unsketch_service.api.app import create_app
from unsketch_service.api.context import Context
from unsketch_service.settings import Settings
from unsketch_worker import logs, pulse
from unsketch_worker.processes import end_with_parent


class _Server(uvicorn.Server):
    def __init__(self, context: Context, beat: Callable[[], None]) -> None:
        config = uvicorn.Config(
            create_app(context),
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_keep_alive=30,
            timeout_graceful_shutdown=3,
        )
        super().__init__(config)
        self._context, self._beat = context, beat

    async def on_tick(self, counter: int) -> bool:
        """Called from the event loop ten times a second, once requests are being accepted."""
        if counter % 10 == 0:
            self._beat()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._context.waiting.close()
        await super().shutdown(sockets)


def main() -> None:
    end_with_parent()
    pipe, listener, *folder = sys.argv[1:]
    with pulse.reporting(int(pipe)) as beat:
        settings = Settings()
        logs.configure(settings.log_level)
        context = Context(settings, Path(folder[0]) if folder else None)
        _Server(context, beat).run([socket.socket(fileno=int(listener))])


if __name__ == "__main__":
    main()
