"""Every error as an RFC 9457 problem document."""

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis import RedisError
from redis.exceptions import NoPermissionError, ReadOnlyError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from unsketch.errors import InvalidInputError, invalid_fields
from unsketch_service.web import forwarding
from unsketch_worker.blobs import DamagedError, StorageError
from unsketch_worker.store.intake import OutcomeUnknownError
from unsketch_worker.store.records import DAMAGED, NewerFormatError
from unsketch_worker.store.replication import UnconfirmedError
from unsketch_worker.store.storage import GoneError

MEDIA_TYPE = "application/problem+json"
RETRY_SOON = {"Retry-After": "2"}
OUTCOME_UNKNOWN = "urn:unsketch:outcome-unknown"
NO_SUCH_JOB = (
    "There is no such job. It may have expired, been deleted, or belong to another tenant."
)
NO_SUCH_CALIBRATION = (
    "There is no such calibration. It may have expired, been deleted, or belong to another "
    "tenant. Send it to POST /v1/calibrations."
)

_log = logging.getLogger("unsketch.api")


def problem(
    status: int,
    detail: str,
    headers: Mapping[str, str] | None = None,
    **members: object,
) -> Response:
    title = HTTPStatus(status).phrase
    document = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    return Response(json.dumps(document | members), status, headers, MEDIA_TYPE)


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """OpenAPI's entries for these errors."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Refusal"}}}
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
        docs = forwarding.address(request, "/docs")
        detail = f"{error.detail}. {docs} lists the routes." if plain else error.detail
        if error.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
            return problem(error.status_code, detail, {"Allow": _allowed(request)})
        return problem(error.status_code, detail, error.headers)
    if isinstance(error, RedisError):
        _log.warning("Redis is unavailable", extra={"error": str(error)[:300]})
        return problem(503, _store_trouble(error), RETRY_SOON)
    if isinstance(error, OutcomeUnknownError):
        request.state.job_id = error.job_id
        place = forwarding.address(request, f"/v1/jobs/{error.job_id}")
        detail = (
            "The job store went silent as the job was committed, so it is unknown whether the job "
            f"was queued. Ask for {place}: 404 then means that it was not. With an "
            "Idempotency-Key, just send it again."
        )
        headers = {**RETRY_SOON, "Location": place}
        return problem(503, detail, headers, type=OUTCOME_UNKNOWN, job_id=error.job_id)
    if isinstance(error, StorageError):
        _log.warning("the blob store is unavailable", extra={"error": str(error)})
        detail = "The store for bulk data is away or full. Accepted jobs are safe. Try again in a "
        return problem(503, detail + "moment; the service's log has the cause.", RETRY_SOON)
    if isinstance(error, DamagedError):
        _log.error(f"stored data is damaged: {error}")
        return problem(500, DAMAGED.detail, type=DAMAGED.type, title=DAMAGED.title)
    if isinstance(error, GoneError):
        return problem(404, NO_SUCH_JOB)
    if isinstance(error, NewerFormatError):
        return problem(503, str(error), RETRY_SOON)
    if isinstance(error, ClientDisconnect):
        return problem(400, "The request ended early. Send it again.")
    return problem(500, "The service met a bug. Its log has the details.")


def _store_trouble(error: RedisError) -> str:
    if isinstance(error, UnconfirmedError):
        return "That is done, but no replica has it yet, so a failover would undo it. Ask again."
    if isinstance(error, NoPermissionError) or "ACL failure" in str(error):
        return "The service's Redis user lacks a right. Ask the operator; the log names it."
    state = "read-only, as in a failover" if isinstance(error, ReadOnlyError) else "unavailable"
    return f"The job store is {state}. Accepted jobs are safe. Try again in a moment."


def _allowed(request: Request) -> str:
    """The router names only the methods of the first route that has this path."""
    if "app_root_path" in request.scope:  # A folder of static files.
        return "GET, HEAD"
    methods = [
        method
        for method in ("GET", "POST", "DELETE")
        for route in request.app.routes
        if route.matches({**request.scope, "method": method})[0] == Match.FULL
    ]
    return ", ".join(methods).replace("GET", "GET, HEAD")


def install(app: FastAPI) -> None:
    for kind in (
        RequestValidationError,
        InvalidInputError,
        HTTPException,
        RedisError,
        NewerFormatError,
        OutcomeUnknownError,
        GoneError,
        StorageError,
        DamagedError,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _respond)
