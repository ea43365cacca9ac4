"""What a tenant has taken, beside its limits."""

from fastapi import APIRouter

from unsketch.spec import Usage
from unsketch_service.api.context import Caller, Service
from unsketch_service.web.problems import documented

router = APIRouter(tags=["usage"], responses=documented(401, 403, 503))


@router.get("/v1/usage")
async def get_usage(context: Service, tenant: Caller) -> Usage:
    """The caller's queued and running jobs, bytes and solver seconds, and the limits on them."""
    return (await context.usage([tenant]))[0]
