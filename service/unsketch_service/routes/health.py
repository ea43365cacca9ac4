"""For orchestrators and monitoring."""

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from redis import RedisError

from unsketch_service.api.context import Service, needs_key
from unsketch_service.web.problems import RETRY_SOON, documented

router = APIRouter(tags=["health"], responses=documented(403))


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """This process answers."""
    return {"status": "ok"}


@router.get("/readyz", responses=documented(503))
async def ready(context: Service) -> dict[str, str | int]:
    """Redis takes writes, and at least one worker is there."""
    census = await context.store.census()
    if not census.workers:
        detail = "No worker is running. Jobs are accepted, and wait. Run `unsketch-server worker`."
        raise HTTPException(503, detail, RETRY_SOON)
    return {"status": "ok", "workers": census.workers}


@router.get(
    "/metrics",
    dependencies=[needs_key],
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}, **documented(401)},
)
async def metrics(context: Service) -> Response:
    """Prometheus metrics."""
    try:
        census = await context.store.census()
    except RedisError:
        census = None
    text = context.metrics.render(census, context.waiting.occupancy)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
