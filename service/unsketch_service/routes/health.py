"""For orchestrators and monitoring."""

from fastapi import APIRouter, HTTPException, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from redis import RedisError

from unsketch_service.api.context import Keys, Service, unauthorised
from unsketch_service.api.metrics import Snapshot
from unsketch_service.web.problems import RETRY_SOON, documented
from unsketch_worker.blobs import StorageError

router = APIRouter(tags=["health"], responses=documented(403))


@router.get("/healthz")
async def alive() -> dict[str, str]:
    """This process answers."""
    return {"status": "ok"}


@router.get("/readyz", responses=documented(503))
async def ready(context: Service) -> dict[str, str | int]:
    """Redis takes writes, the blob store is there, and so is at least one worker."""
    census = await context.store.census()
    if context.storage_trouble:
        raise StorageError(context.storage_trouble)
    if not census.workers:
        detail = "No worker is running. Jobs are accepted, and wait. Run `unsketch-server worker`."
        raise HTTPException(503, detail, RETRY_SOON)
    return {"status": "paused" if census.is_paused else "ok", "workers": census.workers}


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}, **documented(401)},
)
async def metrics(context: Service, keys: Keys) -> Response:
    """Prometheus metrics. Those by tenant are the caller's own, or everyone's for a metrics key."""
    tenants = context.tenants
    if any(map(tenants.may_see_all, keys)):
        shown = tenants.all
    elif not (
        context.settings.has_keys and (shown := [*filter(None, map(tenants.find, keys))][-1:])
    ):
        raise unauthorised(keys)
    try:
        census, usage = await context.store.census(), await context.usage(shown)
    except RedisError:
        census, usage = None, []
    is_stored = not context.storage_trouble
    text = context.metrics.render(Snapshot(census, usage, context.waiting.occupancy, is_stored))
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)
