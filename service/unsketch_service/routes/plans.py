"""Planning a sensor's measurements."""

from fastapi import APIRouter, Request

from unsketch.planning import make_plan
from unsketch.spec import Plan, PlanRequest
from unsketch.validation import parse
from unsketch_service import openapi
from unsketch_service.access import needs_key
from unsketch_service.context import Service
from unsketch_service.problems import documented
from unsketch_service.submission import read_json

router = APIRouter(tags=["planning"], dependencies=[needs_key])


@router.post(
    "/v1/plan",
    responses=documented(400, 401, 403, 413, 415, 422),
    openapi_extra=openapi.plan_body(),
)
async def plan(request: Request, context: Service) -> Plan:
    """How many measurements a tensor of this shape and rank needs."""
    return make_plan(parse(PlanRequest, await read_json(request, context.settings)))
