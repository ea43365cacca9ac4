"""HTTP with retries, and the service's refusals as typed errors."""

import contextlib
import random
import time
from collections.abc import Callable
from typing import Any, TypeVar

import httpx2

from unsketch.errors import (
    AuthenticationError,
    InvalidInputError,
    JobNotFoundError,
    ServiceError,
    ServiceUnavailableError,
)

_T = TypeVar("_T")

_TRY_AGAIN = (429, 502, 503, 504)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0


def _whole(response: httpx2.Response) -> httpx2.Response:
    response.read()
    return response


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
        self._http = httpx2.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {api_key}"} if api_key else {},
            transport=transport,
            # Each waiting thread holds a connection, and must not keep the others from theirs.
            limits=httpx2.Limits(max_connections=None, max_keepalive_connections=20),
            # A proxy from the environment has its own idea of what loopback is.
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),
        )

    def close(self) -> None:
        self._http.close()

    def request(self, method: str, path: str, **arguments: Any) -> httpx2.Response:
        return self.exchange(method, path, _whole, **arguments)

    def exchange(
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
        pause, give_up = _FIRST_PAUSE, None
        while True:
            asked_pause = 0.0
            timeout = min(self._timeout + wait, max(deadline - time.monotonic(), 0) + 2)
            try:
                with self._http.stream(
                    method, path, headers=headers, timeout=timeout, **arguments
                ) as response:
                    if response.is_success:
                        return consume(response)
                    failure = _refusal(_whole(response))
                    if response.status_code not in _TRY_AGAIN:
                        raise failure
                    with contextlib.suppress(ValueError):
                        asked_pause = float(response.headers.get("Retry-After", 0))
            except httpx2.RequestError as error:
                failure = ServiceUnavailableError(
                    f"Cannot reach unsketch at {self.url}: {str(error) or type(error).__name__}. "
                    "Check the URL, and that `unsketch-server serve` is running."
                )
            give_up = give_up or min(time.monotonic() + self._retry_for, deadline)
            left = give_up - time.monotonic()
            if left <= 0:
                raise failure
            time.sleep(min(max(asked_pause, pause * random.uniform(0.5, 1)), left))
            pause = min(2 * pause, _LONGEST_PAUSE)


def _refusal(response: httpx2.Response) -> ServiceError | InvalidInputError:
    status, problem = response.status_code, {}
    if response.headers.get("Content-Type", "").startswith("application/problem+json"):
        with contextlib.suppress(ValueError, TypeError):
            problem = dict(response.json())
    detail = problem.get("detail") or f"The server answered {status}. Check that it is unsketch."
    if status in (413, 422):
        return InvalidInputError(detail, problem.get("errors", ()))
    if status in _TRY_AGAIN:
        return ServiceUnavailableError(detail, status, problem)
    if status == 404 and problem:
        return JobNotFoundError(detail, status, problem)
    return (AuthenticationError if status == 401 else ServiceError)(detail, status, problem)
