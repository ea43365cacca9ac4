"""Planning a sensor's measurements."""

from fastapi import APIRouter, Request
from redis import RedisError

from unsketch.errors import InvalidInputError
from unsketch.jobs.planning import planned, planned_result_bytes
from unsketch.operators import instrument_of
from unsketch.spec import Plan, PlanRequest
from unsketch.spec.validation import parse
from unsketch_service.api import openapi
from unsketch_service.api.context import Caller, Service
from unsketch_service.policy import limits
from unsketch_service.uploads import bodies, parsing
from unsketch_service.web import refusals
from unsketch_service.web.problems import documented

router = APIRouter(tags=["planning"])


@router.post(
    "/v1/plan",
    responses=documented(400, 401, 403, 408, 413, 415, 422, 503),
    openapi_extra=openapi.plan_body(),
)
async def plan(request: Request, context: Service, tenant: Caller) -> Plan:
    """How many measurements a tensor of this shape and rank needs, and whether they fit here."""
    settings = context.settings
    asked = parse(
        PlanRequest, parsing.json_document(await bodies.small_json(request, settings), settings)
    )
    (answer, count, least_memory), operator = planned(asked), asked.operator
    condition = ""
    try:
        limits.check_size(operator.shape, count, settings)
        limits.check_memory(least_memory, "auto", instrument_of(operator), settings)
        given, chosen = planned_result_bytes(asked, count, settings.max_job_memory)
        with refusals.explaining(tenant):
            await context.store.check_fit(8 * count, given, context.policy)
            condition = "With the rank left to the solver, as it is by default: "
            await context.store.check_fit(8 * count, chosen, context.policy)
    except InvalidInputError as error:
        return answer.model_copy(update={"refusal": condition + error.errors[0]["detail"]})
    except RedisError:
        pass  # All else of a plan holds without the store.
    return answer
