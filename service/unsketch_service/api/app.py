"""The FastAPI application."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

from fastapi import FastAPI
from starlette.types import ASGIApp

from unsketch_service.api import openapi, upkeep
from unsketch_service.api.context import Context
from unsketch_service.routes import calibrations, health, jobs, pages, plans, results, usage
from unsketch_service.web import problems
from unsketch_service.web.middleware import Gate

_THREADS = 64


def create_app(context: Context) -> ASGIApp:
    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        # Calls to a blob store that hangs must not keep all threads from other work.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
        tasks = [
            asyncio.create_task(work) for work in (context.waiting.listen(), upkeep.run(context))
        ]
        yield
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)
        context.reception.close()
        await context.store.aclose()

    app = FastAPI(
        title="unsketch",
        version=version("unsketch"),
        summary="Recover low-rank tensors from a few random measurements and a seed.",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        openapi_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context = context
    for module in (jobs, results, calibrations, plans, usage, health):
        app.include_router(module.router)
    pages.install(app)
    problems.install(app)
    openapi.install(app)
    return Gate(app, context)
