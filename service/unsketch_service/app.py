"""The FastAPI application."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from importlib.metadata import version

from fastapi import FastAPI
from redis import RedisError

from unsketch_service import openapi, problems
from unsketch_service.context import Context
from unsketch_service.middleware import Gate
from unsketch_service.routes import health, jobs, pages, plans, results
from unsketch_worker.store.script import RECONCILE_SECONDS

_log = logging.getLogger("unsketch.api")


def create_app(context: Context) -> FastAPI:
    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        tasks = [
            asyncio.create_task(work) for work in (context.waiting.listen(), _reconcile(context))
        ]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)
        await context.store.close()

    app = FastAPI(
        title="unsketch",
        version=version("unsketch"),
        summary="Recover low-rank tensors from a few random measurements and a seed.",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context = context
    for module in (jobs, results, plans, health):
        app.include_router(module.router)
    pages.install(app)
    problems.install(app)
    openapi.complete(app)
    app.add_middleware(Gate, context=context)
    return app


async def _reconcile(context: Context) -> None:
    """Idle workers do this too, but all of them may be busy, or dead."""
    checked = False
    while True:
        with contextlib.suppress(RedisError):
            await context.store.reconcile(context.settings.lease_seconds)
            if not checked and not await context.store.is_durable():
                _log.warning(
                    "Redis will lose jobs in a crash. Set appendonly yes, appendfsync always."
                )
            checked = True
        await asyncio.sleep(RECONCILE_SECONDS)
