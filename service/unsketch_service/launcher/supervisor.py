"""Starting the parts, restarting any that dies, and stopping them in order."""

import contextlib
import resource
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

from unsketch.compute.threads import usable_cores
from unsketch.errors import UnsketchError
from unsketch_service.launcher.embedded import EmbeddedServer
from unsketch_service.launcher.parts import Part, stop
from unsketch_service.policy.origins import is_loopback
from unsketch_service.settings import Settings
from unsketch_worker.processes import start_module
from unsketch_worker.settings import blobs_beside
from unsketch_worker.store import readiness

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_STOP_SECONDS, _STORE_STOP_SECONDS = 6.0, 2.5
_API_SILENCE_SECONDS = 8.0
"""An API whose event loop has stood still this long is restarted."""


class Server:
    def __init__(self, url: str, parts: Sequence[Part]) -> None:
        self.url = url
        self._parts = parts

    def keep_running(self) -> None:
        for part in self._parts:
            part.keep_running()


@contextlib.contextmanager
def running(settings: Settings) -> Iterator[Server]:
    """Enter from the main thread, as the embedded server ends with the thread that started it."""
    if not (settings.has_keys or settings.allow_unauthenticated or is_loopback(settings.host)):
        raise UnsketchError(
            f"Without API keys the server listens on loopback only, not on {settings.host}. Set "
            "UNSKETCH_API_KEYS, or UNSKETCH_ALLOW_UNAUTHENTICATED=true if the network is trusted."
        )
    _allow_many_connections()
    with contextlib.ExitStack() as stack:
        # The listener outlives the API's process, so connections wait while that restarts.
        listener = stack.enter_context(_listen(settings.host, settings.port))
        _drop_stalled_readers(listener, settings.download_stall_seconds)
        host, port = listener.getsockname()[:2]
        environment = {
            # Flags have overruled these, so the parts must not see what the variables held.
            "UNSKETCH_PORT": str(port),
            "UNSKETCH_WORKERS": str(settings.workers),
            "UNSKETCH_LOG_LEVEL": settings.log_level,
            "OPENBLAS_NUM_THREADS": "1",
        }
        store: list[Part] = []
        api_arguments: list[object] = [listener.fileno()]
        if settings.redis_url is None:
            embedded, part = stack.enter_context(embedded_store(settings))
            store.append(part)
            environment["UNSKETCH_REDIS_URL"] = embedded.url
            environment["UNSKETCH_STORAGE_URL"] = settings.storage_url or blobs_beside(
                embedded.folder
            )
            api_arguments.append(embedded.folder)
        else:
            readiness.check(settings.addresses)

        share = max(usable_cores() // max(settings.workers, 1), 1)
        environment["UNSKETCH_WORKER_THREADS"] = str(settings.worker_threads or share)

        def start_api(pulse: int) -> subprocess.Popen[bytes]:
            module, shared = "unsketch_service.launcher.api", [pulse, listener.fileno()]
            return start_module(
                module, pulse, *api_arguments, environment=environment, pass_fds=shared
            )

        def start_worker(pulse: int) -> subprocess.Popen[bytes]:
            return start_module("unsketch_worker", pulse, environment=environment, pass_fds=[pulse])

        # Workers stop first, so that the API and the store serve them through their grace.
        api, workers = Part("api", start_api, _API_SILENCE_SECONDS), list[Part]()
        stack.callback(stop, [api], _STOP_SECONDS)
        stack.callback(_stop_workers, workers, settings.grace_seconds)
        workers.extend(Part("worker", start_worker) for _ in range(settings.workers))
        while not all([part.is_up() for part in (api, *workers)]):  # noqa: C419  (Ask each.)
            time.sleep(0.02)
        yield Server(
            f"http://{f'[{host}]' if ':' in host else host}:{port}", [*store, api, *workers]
        )


@contextlib.contextmanager
def embedded_store(settings: Settings) -> Iterator[tuple[EmbeddedServer, Part]]:
    with EmbeddedServer(settings.data_dir, int(settings.store_memory)) as embedded:
        part = Part("store", lambda _: embedded.start())
        try:
            embedded.await_start(part.process)
            yield embedded, part
        finally:
            stop([part], _STORE_STOP_SECONDS)


def _stop_workers(workers: Sequence[Part], grace_seconds: float) -> None:
    """A further signal is passed on, and so ends the grace."""

    def pass_on(*_: object) -> None:
        for worker in workers:
            worker.process.terminate()

    for number in _SIGNALS:
        signal.signal(number, pass_on)
    stop(workers, grace_seconds + _STOP_SECONDS)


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

    def interrupt(*_: object) -> None:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = [signal.signal(number, interrupt) for number in _SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)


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


def _drop_stalled_readers(listener: socket.socket, seconds: float) -> None:
    """The API stops sending to one, but its connection would stay until the buffer is read."""
    if sys.platform == "linux":
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(2000 * seconds))
    # With megabytes unsent in the kernel, a slow reader would look like one that has stalled.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1 << 18)


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
