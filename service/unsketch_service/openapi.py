"""What FastAPI cannot see of the OpenAPI document, as the routes read their own bodies."""

from typing import Any

import numpy as np
from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

from unsketch import Operator
from unsketch.files import ReadOptions
from unsketch.spec import JobSpec, PlanRequest, Problem

_REFERENCE = "#/components/schemas/{model}"


class JobRequest(JobSpec):
    """A job with its measurements, in row order; null is a lost reading."""

    measurements: list[float | None]


def _reference(model: type) -> dict[str, str]:
    return {"$ref": _REFERENCE.format(model=model.__name__)}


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
    form = ReadOptions.model_json_schema()["properties"] | {
        "spec": {
            "type": "string",
            "description": "The JSON job less its measurements. Optional with a file from "
            "`unsketch measure`, which holds its operator.",
        },
        "measurements": {
            "type": "string",
            "format": "binary",
            "description": ".npy, .npz, .mat, JSON, CSV or text.",
        },
    }
    content = {
        "application/json": {"schema": _reference(JobRequest), "examples": _examples()},
        "multipart/form-data": {
            "schema": {"type": "object", "properties": form, "required": ["measurements"]}
        },
    }
    return {"requestBody": {"required": True, "content": content}}


def plan_body() -> dict[str, Any]:
    example = {"operator": {"shape": [40, 40, 10]}, "rank": {"tucker": [6, 7, 2]}}
    content = {"application/json": {"schema": _reference(PlanRequest), "example": example}}
    return {"requestBody": {"required": True, "content": content}}


def complete(app: FastAPI) -> None:
    """Add the schemas that those bodies and the problem documents refer to."""
    generate = app.openapi

    def with_schemas() -> dict[str, Any]:
        document = generate()
        models = [(model, "validation") for model in (JobRequest, PlanRequest, Problem)]
        _, schemas = models_json_schema(models, ref_template=_REFERENCE)  # type: ignore[arg-type]
        document["components"]["schemas"].update(schemas["$defs"])
        return document

    app.openapi = with_schemas  # type: ignore[method-assign]
