"""An answer other than success, the service's or a proxy's, as a typed error."""

import contextlib

import httpx2

from unsketch.errors import (
    AuthenticationError,
    InvalidInputError,
    JobNotFoundError,
    ServiceError,
    ServiceUnavailableError,
)

TRY_AGAIN = (408, 429, 502, 503, 504)
_OF_A_PROXY = {
    401: "A proxy in front of unsketch wants a login. Put it in the URL, as user:password@host.",
    403: "A proxy in front of unsketch forbids this request. Ask its operator.",
    404: "The server has no such route. Check the URL, and whether it needs a path prefix.",
    407: "The proxy that the environment names wants a login. Put it in that proxy's URL.",
    408: "A proxy in front of unsketch gave up on the upload. Check the link.",
    413: "A proxy in front of unsketch refuses an upload of this size. Have its limit raised; "
    "in nginx, that is client_max_body_size.",
    429: "A proxy in front of unsketch limits the rate of requests. Try later.",
    502: "A proxy cannot reach unsketch behind it. Check that the service is running.",
    503: "A proxy finds unsketch behind it unavailable. Check that the service is running.",
    504: "A proxy gave up waiting for unsketch behind it. Have its timeout raised.",
}


def refusal(response: httpx2.Response) -> ServiceError | InvalidInputError:
    status, problem = response.status_code, {}
    if response.headers.get("Content-Type", "").startswith("application/problem+json"):
        with contextlib.suppress(ValueError, TypeError):
            problem = dict(response.json())
    detail = problem.get("detail") or _foreign(response)
    if status in (413, 422):
        return InvalidInputError(detail, problem.get("errors", ()))
    if status in TRY_AGAIN:
        return ServiceUnavailableError(detail, status, problem)
    if status == 404 and problem:
        return JobNotFoundError(detail, status, problem)
    return (AuthenticationError if status == 401 else ServiceError)(detail, status, problem)


def _foreign(response: httpx2.Response) -> str:
    status = response.status_code
    if response.has_redirect_location:
        # It is not followed, since the key would go along to wherever it points.
        target = response.headers["Location"].partition("?")[0].partition("/v1/")[0][:200]
        return f"The server redirects ({status}) to {target or '/'}. Use that as the service's URL."
    known = _OF_A_PROXY.get(status)
    return (
        f"{status}: {known}"
        if known
        else f"The server answered {status}. Check that it is unsketch."
    )
