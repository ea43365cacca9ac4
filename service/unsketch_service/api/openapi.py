"""What FastAPI cannot see of the OpenAPI document, as the routes read their own bodies."""

import functools
from typing import Any

import numpy as np
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from pydantic import Field
from pydantic.json_schema import models_json_schema

from unsketch import Operator
from unsketch.files import ReadOptions
from unsketch.spec import JobSpec, PlanRequest, Problem
from unsketch_service.web import forwarding

_REFERENCE = "#/components/schemas/{model}"
_LINKS = ("self", "events", "cancel", "result", "as_source", "factors", "diagnostics", "preview")
_CALIBRATION = {
    "type": "string",
    "format": "binary",
    "description": "A mask, patterns or their order, in any one file that holds tensors.",
}
_VARIABLE = {"type": "string", "description": "Which array of the calibration's file."}


class JobRequest(JobSpec):
    """A job with its measurements, in row order; null is a lost reading."""

    measurements: list[float | None]


class Refusal(Problem):
    """An RFC 9457 problem document, as the answer to a request."""

    job_id: str | None = Field(None, description="If it is unknown whether the job was queued.")


def _reference(model: str) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model)}


def _examples() -> dict[str, dict[str, Any]]:
    operator = Operator((4, 3, 2), seed=7, distribution="rademacher")
    tensor = np.einsum("i,j,k->ijk", [1, 2, 3, 5], [2, 7, 4], [1, 3])
    measurements: list[float | None] = operator.measure(tensor, 40).tolist()
    measurements[2] = None
    least = {"operator": operator.to_dict(), "measurements": measurements}
    options = {"rank": {"cp": 1}, "solver": {"time_limit": 10}, "label": "line 3, camera 2"}
    return {
        "plain": {"summary": "A 4x3x2 tensor, one reading lost, rank chosen", "value": least},
        "options": {"summary": "The same, with a rank and a label", "value": {**options, **least}},
    }


def submission_body() -> dict[str, Any]:
    options = ReadOptions.model_json_schema()["properties"]
    # A form has no null: an option is given or left out.
    form = {
        name: {**option["anyOf"][0], "description": option.get("description", "")}
        for name, option in options.items()
    } | {
        "spec": {
            "type": "string",
            "description": "The JSON job less its measurements. Optional with a file from "
            "`unsketch measure`, which holds its operator.",
        },
        "measurements": {
            "type": "string",
            "format": "binary",
            "description": ".npy, .npz, .mat, HDF5, .xlsx, JSON, CSV or text, or gzip of one. "
            "A snapshot may be a TIFF or PNG.",
        },
        "calibration": _CALIBRATION,
        "calibration_variable": _VARIABLE,
    }
    content = {
        "application/json": {"schema": _reference("JobRequest"), "examples": _examples()},
        "multipart/form-data": {
            "schema": {"type": "object", "properties": form, "required": ["measurements"]}
        },
    }
    return {"requestBody": {"required": True, "content": content}}


def calibration_body() -> dict[str, Any]:
    fields = {"calibration": _CALIBRATION, "variable": _VARIABLE}
    schema = {"type": "object", "properties": fields, "required": ["calibration"]}
    return {
        "requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}
    }


def plan_body() -> dict[str, Any]:
    example = {"operator": {"shape": [40, 40, 10]}, "rank": {"tucker": [6, 7, 2]}}
    content = {"application/json": {"schema": _reference("PlanRequest"), "example": example}}
    return {"requestBody": {"required": True, "content": content}}


def _document(app: FastAPI) -> dict[str, Any]:
    document = app.openapi()
    models = [(model, "validation") for model in (JobRequest, JobSpec, PlanRequest, Refusal)]
    _, own = models_json_schema(models, ref_template=_REFERENCE)  # type: ignore[arg-type]
    schemas = document["components"]["schemas"]
    schemas.update(own["$defs"])
    schemas["PlannedOperator"] = {**schemas["OperatorSpec"], "title": "PlannedOperator"}
    schemas["PlanRequest"]["properties"]["operator"] = _reference("PlannedOperator")
    schemas["Links"] = {
        "title": "Links",
        "description": "The routes that apply to the job now.",
        "type": "object",
        "properties": {name: {"type": "string"} for name in _LINKS},
        "additionalProperties": {"type": "string"},
    }
    schemas["JobInfo"]["properties"] |= {
        "spec": _reference("JobSpec"),
        "links": _reference("Links"),
    }
    for schema in schemas.values():
        for field in schema.get("properties", {}).values():
            # Some generators take a default of null, or of an object, for a value that is required.
            if not isinstance(field.get("default", ""), str | int | float):
                del field["default"]
    return document


def install(app: FastAPI) -> None:
    document = functools.cache(lambda: _document(app))

    @app.get("/openapi.json", include_in_schema=False)
    def describe(request: Request) -> JSONResponse:
        """Not async: the first takes long enough to belong in a thread."""
        prefix = forwarding.address(request, "")
        return JSONResponse(document() | ({"servers": [{"url": prefix}]} if prefix else {}))
