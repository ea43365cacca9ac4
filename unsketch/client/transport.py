"""HTTP with retries, and downloads that go on where they broke."""

import contextlib
import io
import random
import time
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

import httpx2

from unsketch.client import proxies
from unsketch.client.refusals import TRY_AGAIN, refusal
from unsketch.errors import (
    InvalidInputError,
    JobNotFoundError,
    ServiceError,
    ServiceUnavailableError,
)

_T = TypeVar("_T")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0
_NEVER_SENT = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.ProxyError)


def _whole(response: httpx2.Response) -> httpx2.Response:
    response.read()
    return response


class _BrokenOffError(Exception):
    """A download has got further, and then broken."""


class Connection:
    """Every request made here is safe to repeat: a submission carries an idempotency key."""

    def __init__(
        self,
        url: str,
        api_key: str | None,
        timeout: float,
        retry_for: float,
        transport: httpx2.BaseTransport | None,
    ) -> None:
        try:
            address = httpx2.URL(url)
        except httpx2.InvalidURL:
            address = httpx2.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InvalidInputError("The service's URL must look like http://127.0.0.1:8000.")
        api_key = (api_key or "").strip()
        if not (api_key.isascii() and api_key.isprintable()):
            raise InvalidInputError("The API key has characters that no key has. Copy it again.")
        self.url = str(address.copy_with(username=None, password=None))
        self._timeout, self._retry_for = timeout, retry_for
        # A login in the URL is for a proxy, and takes the Authorization header.
        key = {"X-API-Key": api_key} if address.userinfo else {"Authorization": f"Bearer {api_key}"}
        self._http = httpx2.Client(
            base_url=address,
            headers=key if api_key else {},
            transport=transport or proxies.transport_to(address),
        )

    def close(self) -> None:
        self._http.close()

    def request(self, method: str, path: str, **arguments: Any) -> httpx2.Response:
        return self._exchange(method, path, _whole, **arguments)

    def content(self, path: str, **arguments: Any) -> bytes:
        self.download(path, buffer := io.BytesIO(), **arguments)
        return buffer.getvalue()

    def download(self, path: str, file: BinaryIO, **arguments: Any) -> None:
        """Retries start afresh with each gain, so a long download outlasts any number of breaks."""
        written, tag = 0, ""

        def save(response: httpx2.Response) -> None:
            nonlocal written, tag
            if written and response.headers.get("ETag", "") != tag:
                raise ServiceError("The file changed during its download. Ask for it again.")
            before, tag = written, response.headers.get("ETag", "")
            position = written if response.status_code == 206 else 0  # Range may be ignored.
            try:
                for chunk in response.iter_bytes():
                    written += file.write(chunk[max(written - position, 0) :])
                    position += len(chunk)
            except httpx2.RequestError:
                if written > before:
                    raise _BrokenOffError from None
                raise

        while True:
            # Offsets are those of the file, so it must not be compressed on the way.
            headers = {"Accept-Encoding": "identity"}
            headers |= {"Range": f"bytes={written}-"} if written else {}
            with contextlib.suppress(_BrokenOffError):
                return self._exchange("GET", path, save, headers=headers, **arguments)

    def _exchange(
        self,
        method: str,
        path: str,
        consume: Callable[[httpx2.Response], _T],
        *,
        wait: float = 0,
        deadline: float = float("inf"),
        headers: dict[str, str] | None = None,
        **arguments: Any,
    ) -> _T:
        """Send until `consume` has read a good answer, with no retry after `deadline`.

        `wait` is how long the service may hold the request for the job to end.
        """
        headers = {**(headers or {}), **({"Prefer": f"wait={round(wait, 3):g}"} if wait else {})}
        pause, give_up, may_have_acted = _FIRST_PAUSE, None, False
        while True:
            asked_pause = 0.0
            timeout = min(self._timeout + wait, max(deadline - time.monotonic(), 0) + 2)
            try:
                with self._http.stream(
                    method, path, headers=headers, timeout=timeout, **arguments
                ) as response:
                    if response.is_success:
                        return consume(response)
                    failure = refusal(_whole(response))
                    if method == "DELETE" and give_up and isinstance(failure, JobNotFoundError):
                        return consume(response)  # An earlier try has removed it.
                    if response.status_code not in TRY_AGAIN:
                        raise failure
                    may_have_acted |= response.status_code in (502, 504) or (
                        isinstance(failure, ServiceError) and "job_id" in failure.problem
                    )
                    with contextlib.suppress(ValueError):
                        asked_pause = float(response.headers.get("Retry-After", 0))
            except httpx2.RequestError as error:
                may_have_acted |= not isinstance(error, _NEVER_SENT)
                failure = ServiceUnavailableError(
                    f"Cannot reach unsketch at {self.url}: {str(error) or type(error).__name__}. "
                    "Check the URL, and that `unsketch-server serve` is running."
                )
            give_up = give_up or min(time.monotonic() + self._retry_for, deadline)
            left = give_up - time.monotonic()
            if left <= 0:
                if may_have_acted and (key := headers.get("Idempotency-Key")):
                    failure.add_note(
                        "It is unknown whether the job was queued. Look in the list of jobs, or "
                        f"submit it again with idempotency_key={key!r}."
                    )
                raise failure
            time.sleep(min(max(asked_pause, pause * random.uniform(0.5, 1)), left))
            pause = min(2 * pause, _LONGEST_PAUSE)
