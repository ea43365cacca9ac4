"""Planning a sensor's measurements."""

from fastapi import APIRouter, Request

from unsketch.errors import InvalidInputError
from unsketch.jobs.planning import planned
from unsketch.operators import instrument_of
from unsketch.spec import Plan, PlanRequest
from unsketch.spec.validation import parse
from unsketch_service.api import openapi
from unsketch_service.api.context import Service, needs_key
from unsketch_service.policy import limits
from unsketch_service.uploads import bodies, parsing
from unsketch_service.web.problems import documented

router = APIRouter(tags=["planning"], dependencies=[needs_key])


@router.post(
    "/v1/plan",
    responses=documented(400, 401, 403, 408, 413, 415, 422),
    openapi_extra=openapi.plan_body(),
)
async def plan(request: Request, context: Service) -> Plan:
    """How many measurements a tensor of this shape and rank needs, and whether they fit here."""
    settings = context.settings
    asked = parse(
        PlanRequest, parsing.json_document(await bodies.small_json(request, settings), settings)
    )
    (answer, count, least_memory), operator = planned(asked), asked.operator
    try:
        limits.check_size(operator.shape, count, settings)
        limits.check_memory(least_memory, "auto", instrument_of(operator), settings)
    except InvalidInputError as error:
        return answer.model_copy(update={"refusal": error.errors[0]["detail"]})
    return answer
