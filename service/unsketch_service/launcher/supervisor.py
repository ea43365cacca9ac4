"""Starting the parts, restarting any that dies, and stopping them in order."""

import contextlib
import logging
import resource
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence

from unsketch.errors import UnsketchError
from unsketch_service.access import is_loopback
from unsketch_service.launcher.embedded import EmbeddedServer
from unsketch_service.settings import Settings
from unsketch_worker.processes import reap, start_module

_RESTART_SECONDS = 1.0
"""The least time between two starts of one part."""
_STOP_SECONDS, _STORE_STOP_SECONDS = 6.0, 2.5

_log = logging.getLogger("unsketch.server")


class _Part:
    def __init__(self, name: str, start: Callable[[], subprocess.Popen[bytes]]) -> None:
        self._name, self._start = name, start
        self._launch()

    def _launch(self) -> None:
        self.process, self._started = self._start(), time.monotonic()
        _log.info("part started", extra={"part": self._name, "part_pid": self.process.pid})

    def keep_running(self) -> None:
        if self.process.poll() is not None and time.monotonic() > self._started + _RESTART_SECONDS:
            _log.warning("part died", extra={"part": self._name, "exit_status": reap(self.process)})
            self._launch()


class Server:
    def __init__(self, url: str, parts: Sequence[_Part]) -> None:
        self.url = url
        self._parts = parts

    def keep_running(self) -> None:
        for part in self._parts:
            part.keep_running()


@contextlib.contextmanager
def running(settings: Settings) -> Iterator[Server]:
    """Enter from the main thread, as the embedded server ends with the thread that started it."""
    if not (settings.api_keys or settings.allow_unauthenticated or is_loopback(settings.host)):
        raise UnsketchError(
            f"Without API keys the server listens on loopback only, not on {settings.host}. Set "
            "UNSKETCH_API_KEYS, or UNSKETCH_ALLOW_UNAUTHENTICATED=true if the network is trusted."
        )
    _allow_many_connections()
    with contextlib.ExitStack() as stack:
        # The listener outlives the API's process, so connections wait while that restarts.
        listener = stack.enter_context(_listen(settings.host, settings.port))
        environment = {"UNSKETCH_LOG_LEVEL": settings.log_level, "OPENBLAS_NUM_THREADS": "1"}
        store: list[_Part] = []
        users: list[_Part] = []
        api_arguments: list[object] = [listener.fileno()]
        if settings.redis_url is None:
            embedded = stack.enter_context(
                EmbeddedServer(settings.data_dir, int(settings.store_memory))
            )
            store.append(_Part("store", embedded.start))
            stack.callback(_stop, store, _STORE_STOP_SECONDS)
            _await_store(embedded, store[0].process)
            environment["UNSKETCH_REDIS_URL"] = embedded.url
            api_arguments.append(embedded.folder)

        def start_api() -> subprocess.Popen[bytes]:
            module, shared = "unsketch_service.launcher.api", [listener.fileno()]
            return start_module(module, *api_arguments, environment=environment, pass_fds=shared)

        # These stop before the store does, so that workers can hand their jobs back.
        stack.callback(_stop, users, _STOP_SECONDS)
        users.append(_Part("api", start_api))
        for _ in range(settings.workers):
            users.append(
                _Part("worker", lambda: start_module("unsketch_worker", environment=environment))
            )
        host, port = listener.getsockname()[:2]
        yield Server(f"http://{f'[{host}]' if ':' in host else host}:{port}", store + users)


def serve(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT."""
    with interruptible(), contextlib.suppress(KeyboardInterrupt), running(settings) as server:
        print(f"unsketch is listening on {server.url}", flush=True)
        while True:
            time.sleep(0.1)
            server.keep_running()


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """The first signal raises KeyboardInterrupt. Later ones must not cut the orderly stop short."""
    numbers = (signal.SIGINT, signal.SIGTERM)

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = [signal.signal(number, interrupt) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _stop(parts: Sequence[_Part], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for part in parts:
        part.process.terminate()
    for part in parts:
        reap(part.process, deadline - time.monotonic())


def _await_store(embedded: EmbeddedServer, process: subprocess.Popen[bytes]) -> None:
    while not embedded.is_up():
        if process.poll() is not None:
            log = embedded.folder / "store.log"
            raise UnsketchError(f"The embedded server did not start. {log} says why.")
        time.sleep(0.01)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise UnsketchError(
            f"Cannot listen on {host} port {port}: {cause}. Choose another with --port or --host."
        ) from None
    # Connections inherit this. Without it, a body sent after its headers waits 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
