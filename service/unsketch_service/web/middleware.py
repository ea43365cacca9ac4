"""What happens to every request: its id, its origin's check, safe headers, a log line, metrics."""

import asyncio
import logging
import re
import time
import uuid
from collections.abc import Iterator

from redis import RedisError
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from unsketch_service.api.context import Context
from unsketch_service.policy.origins import foreign_request
from unsketch_service.settings import Settings
from unsketch_service.web import forwarding
from unsketch_service.web.problems import problem
from unsketch_worker import logs
from unsketch_worker.blobs import DamagedError, StorageError
from unsketch_worker.store.storage import GoneError

_PROBES = ("/healthz", "/readyz", "/metrics")
_METHODS = ("GET", "HEAD", "POST", "DELETE")
_EXPECTED = (RedisError, StorageError, DamagedError, GoneError, TimeoutError)
_PART_BYTES = 1 << 18
_REQUEST_ID = re.compile(r"[\w.:=+/-]{1,128}", re.ASCII)
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; "
    "style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'",
}

_log = logging.getLogger("unsketch.api")


def _refusal(headers: Headers, settings: Settings) -> Response | None:
    if "content-length" in headers and "transfer-encoding" in headers:
        detail = "The request has both Content-Length and Transfer-Encoding. Send one of them."
        return problem(400, detail, {"Connection": "close"})
    cause = foreign_request(headers, settings)
    return problem(403, cause) if cause else None


def _in_parts(message: Message) -> Iterator[Message]:
    """The server buffers whatever it is given, and only then waits for a client that is slow."""
    body, last = message.get("body", b""), 0
    for last in range(_PART_BYTES, len(body), _PART_BYTES):
        yield {**message, "body": body[last - _PART_BYTES : last], "more_body": True}
    yield {**message, "body": body[last:]} if last else message


class Gate:
    """It stands outside the app, so that the answer to a bug passes it too."""

    def __init__(self, app: ASGIApp, context: Context) -> None:
        self._app, self._context = app, context

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        settings, headers, method = self._context.settings, Headers(scope=scope), scope["method"]
        started, status, offered = time.monotonic(), 500, headers.get("x-request-id", "")
        request_id = offered if _REQUEST_ID.fullmatch(offered) else uuid.uuid4().hex
        logs.request_id.set(request_id)
        scope = forwarding.under_prefix(scope, settings.root_path)
        # HEAD is served as GET. The server drops the body, and routes may spare making it.
        scope["state"] = {"started": started, "is_head": method == "HEAD"}
        scope["method"] = "GET" if method == "HEAD" else method

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, own = message["status"], MutableHeaders(scope=message)
                own.update({**_HEADERS, "X-Request-ID": request_id})
                if "location" in own:  # The router's redirects name the host that it saw.
                    own["location"] = re.sub(r"^\w+://[^/]*/+", "/", own["location"])
            for part in _in_parts(message):
                async with asyncio.timeout(settings.download_stall_seconds):
                    await send(part)

        try:
            await (_refusal(headers, settings) or self._app)(scope, receive, send_with_headers)
        except Exception as error:  # It has had its answer, or a download is under way.
            cause = (
                error.__cause__ if isinstance(error, RuntimeError) and error.__cause__ else error
            )
            is_bug = not isinstance(cause, _EXPECTED)
            _log.log(logging.ERROR if is_bug else logging.WARNING, repr(cause), exc_info=is_bug)
        finally:
            self._record(scope, method, status, time.monotonic() - started)

    def _record(self, scope: Scope, method: str, status: int, seconds: float) -> None:
        # The route's pattern, not the path: a path may hold anything, a misplaced key too.
        route = getattr(scope.get("route"), "path", "other")
        method = method if method in _METHODS else "other"
        self._context.metrics.observe_request(method, route, status, seconds)
        fields = {"method": method, "route": route, "status": status, "seconds": round(seconds, 4)}
        fields |= {k: v for k, v in scope["state"].items() if k in ("job_id", "tenant")}
        _log.log(logging.DEBUG if route in _PROBES else logging.INFO, "request", extra=fields)
