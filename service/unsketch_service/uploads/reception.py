"""Which uploads are received now, and which wait.

There are two lanes, so that a modest upload never waits behind large ones. Each has a budget of
bytes and its own parsers. An upload that finds no room is not read further until there is some.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from fastapi import HTTPException, Request

from unsketch_service.policy.allowance import Allowance, Claim
from unsketch_service.policy.tenants import Tenant
from unsketch_service.settings import Settings
from unsketch_service.uploads import bodies, parsing
from unsketch_service.uploads.parser import Finder, Parser, ParserLostError, Upload
from unsketch_service.web.problems import RETRY_SOON
from unsketch_worker.store.calibrations import CalibrationStore
from unsketch_worker.store.intake import Payload

_T = TypeVar("_T")

_MODEST_BYTES, _MODEST_BUDGET = 1 << 20, 48 << 20
_STEP_BYTES = 1 << 17
_PARSERS_PER_LANE = 2
_PATIENCE_SECONDS = 45
"""Less than a proxy's usual 60."""


class _Lane:
    def __init__(self, budget: int, parsers_per_tenant: int) -> None:
        self.allowance = Allowance(budget, "upload", _PATIENCE_SECONDS)
        self._parsers_per_tenant = parsers_per_tenant
        self._own_parsers: dict[str, asyncio.Semaphore] = {}
        self.parsers = [Parser() for _ in range(_PARSERS_PER_LANE)]
        # The last used comes first, so the second is started only if two are needed at once.
        self._idle: asyncio.LifoQueue[Parser] = asyncio.LifoQueue()
        for parser in self.parsers:
            self._idle.put_nowait(parser)

    async def receive(self, body: bodies.Body, claim: Claim, beyond: float) -> None:
        """A body is charged for what has arrived, so one that stalls holds no more than that."""
        while not body.is_whole and body.size <= beyond:
            await self.allowance.grow(claim, body.size + _STEP_BYTES)
            await body.receive(claim.size)

    @contextlib.asynccontextmanager
    async def parser(self, tenant: Tenant) -> AsyncIterator[Parser]:
        own = asyncio.Semaphore(tenant.part_of(self._parsers_per_tenant))
        async with self._own_parsers.setdefault(tenant.owner, own), self._any_parser() as parser:
            yield parser

    @contextlib.asynccontextmanager
    async def _any_parser(self) -> AsyncIterator[Parser]:
        parser = await self._idle.get()
        try:
            yield parser
        except ParserLostError:
            detail = "The process that read the upload was killed, so nothing was queued. "
            detail += "Try again, or ask the operator to give the API more memory."
            raise HTTPException(503, detail, RETRY_SOON) from None
        finally:
            parser.finish()
            self._idle.put_nowait(parser)


class Reception:
    def __init__(self, settings: Settings, calibrations: CalibrationStore) -> None:
        self._settings, self._calibrations = settings, calibrations
        self._modest = _Lane(_MODEST_BUDGET, _PARSERS_PER_LANE)
        # A second large upload would gain little by being parsed at once, and hold much memory.
        self._large = _Lane(settings.max_upload_memory, 1)
        self._thread = ThreadPoolExecutor(1, "parser")
        """Parsing holds the GIL, so more would only keep it from the event loop."""

    @contextlib.asynccontextmanager
    async def upload(
        self, request: Request, tenant: Tenant, subject: parsing.Subject
    ) -> AsyncIterator[Upload]:
        """What the request brings. Its payloads last as long as the block."""
        settings, find = self._settings, partial(self._calibrations.find, tenant.owner)
        kind = bodies.content_type(request, *[bodies.JSON] * (subject == "job"), bodies.FORM)
        body = bodies.Body(request, settings)
        await body.receive(bodies.SMALL_BYTES)
        async with contextlib.AsyncExitStack() as held:
            held.callback(body.drop)
            modest = held.enter_context(contextlib.ExitStack())
            if not body.is_whole and (body.declared or 0) <= _MODEST_BYTES:
                claim = modest.enter_context(self._modest.allowance.claim(tenant))
                await self._modest.receive(body, claim, _MODEST_BYTES)
            lane = self._modest if body.is_whole else self._large
            if not body.is_whole:
                claim = held.enter_context(lane.allowance.claim(tenant))
                await lane.allowance.grow(claim, body.size)
                modest.close()
                await lane.receive(body, claim, math.inf)
            elif plain := await self._if_plain(subject, kind, bytes(body.view()), find):
                yield plain
                return
            parser = await held.enter_async_context(lane.parser(tenant))
            upload = await parser.parse(subject, kind, body.view(), find)
            body.drop()
            yield upload

    async def _if_plain(
        self, subject: parsing.Subject, kind: str, data: bytes, find: Finder
    ) -> Upload | None:
        async def do(work: Callable[[], _T]) -> _T:
            if len(data) <= bodies.SMALL_BYTES:
                return work()
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)

        contents = await do(partial(parsing.read_if_plain, subject, kind, data, self._settings))
        if contents is None:
            return None
        named = await find(contents.named) if contents.named else None
        packed = await do(partial(parsing.packed, contents, named, self._settings))
        return Upload(
            packed.job, packed.calibration, {k: Payload.of(v) for k, v in packed.data.items()}
        )

    def close(self) -> None:
        for parser in (*self._modest.parsers, *self._large.parsers):
            parser.close()
