"""Every error as an RFC 9457 problem document."""

import json
import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis import RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from unsketch.errors import InvalidInputError, invalid_fields
from unsketch_worker.store.records import NewerFormatError

MEDIA_TYPE = "application/problem+json"
RETRY_SOON = {"Retry-After": "2"}

_log = logging.getLogger("unsketch.api")


def problem(
    status: int,
    detail: str,
    headers: Mapping[str, str] | None = None,
    errors: Sequence[Mapping[str, str]] = (),
) -> Response:
    title = HTTPStatus(status).phrase
    document = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    body = json.dumps({**document, "errors": errors} if errors else document)
    return Response(body, status, headers, MEDIA_TYPE)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """OpenAPI's entries for these errors."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {
        status: {"description": HTTPStatus(status).phrase, "content": content}
        for status in statuses
    }


async def _respond(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = invalid_fields(
            [
                {"pointer": f"/{item['loc'][-1]}", "detail": f"{item['msg']}."}
                for item in error.errors()
            ]
        )
    if isinstance(error, InvalidInputError):
        return problem(
            422, str(error), errors=error.errors or [{"pointer": "", "detail": str(error)}]
        )
    if isinstance(error, HTTPException):
        if error.status_code == HTTPStatus.NOT_MODIFIED:
            return Response(None, error.status_code, error.headers)
        plain = error.detail == HTTPStatus(error.status_code).phrase
        detail = f"{error.detail}. /docs lists the routes." if plain else error.detail
        return problem(error.status_code, detail, error.headers)
    if isinstance(error, RedisError):
        _log.warning("Redis is unavailable", extra={"error": str(error)[:300]})
        detail = "The job store is unavailable. Accepted jobs are safe. Try again in a moment."
        return problem(503, detail, RETRY_SOON)
    if isinstance(error, NewerFormatError):
        return problem(503, str(error), RETRY_SOON)
    if isinstance(error, ClientDisconnect):
        return problem(400, "The request ended early. Send it again.")
    return problem(500, "The service met a bug. Its log has the details.")


def install(app: FastAPI) -> None:
    for kind in (
        RequestValidationError,
        InvalidInputError,
        HTTPException,
        RedisError,
        NewerFormatError,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _respond)
