"""The API's process. Its arguments are the listening socket, and the embedded server's folder."""

import socket
import sys
from pathlib import Path

import uvicorn

from unsketch_service.app import create_app
from unsketch_service.context import Context
from unsketch_service.settings import Settings
from unsketch_worker import logs
from unsketch_worker.processes import end_with_parent


class _Server(uvicorn.Server):
    def __init__(self, context: Context) -> None:
        config = uvicorn.Config(
            create_app(context),
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_keep_alive=30,
            timeout_graceful_shutdown=3,
        )
        super().__init__(config)
        self._context = context

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._context.waiting.close()
        await super().shutdown(sockets)


def main() -> None:
    end_with_parent()
    settings = Settings()
    logs.configure(settings.log_level)
    descriptor, *folder = sys.argv[1:]
    context = Context(settings, Path(folder[0]) if folder else None)
    _Server(context).run([socket.socket(fileno=int(descriptor))])


if __name__ == "__main__":
    main()
