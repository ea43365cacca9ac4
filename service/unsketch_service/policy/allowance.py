"""Memory that requests hold, within a budget and each tenant's share of it."""

import asyncio
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from fastapi import HTTPException

from unsketch_service.policy.tenants import Tenant
from unsketch_service.web.problems import RETRY_SOON


@dataclass(eq=False)
class Claim:
    tenant: Tenant
    size: int = 0


class Allowance:
    """The oldest claim may always grow. Otherwise several could each hold a part, and none end."""

    def __init__(self, budget: int, what: str, patience: float) -> None:
        self._budget, self._what, self._patience = budget, what, patience
        self._claims: list[Claim] = []
        self._freed = asyncio.Event()

    @contextlib.contextmanager
    def claim(self, tenant: Tenant) -> Iterator[Claim]:
        self._claims.append(claim := Claim(tenant))
        try:
            yield claim
        finally:
            self._claims.remove(claim)
            self._freed.set()

    async def grow(self, claim: Claim, size: int) -> None:
        """Wait for room. Raises the 429 if none comes."""
        try:
            async with asyncio.timeout(self._patience):
                while refusal := self._refusal(claim, size - claim.size):
                    self._freed.clear()
                    await self._freed.wait()
        except TimeoutError:
            setting = f"UNSKETCH_MAX_{self._what.upper()}_MEMORY"
            detail = f"{refusal} Try again in a moment, or raise {setting}."
            raise HTTPException(429, detail, RETRY_SOON) from None
        claim.size = size

    def _refusal(self, claim: Claim, more: int) -> str | None:
        tenant = claim.tenant
        own = [other for other in self._claims if other.tenant.owner == tenant.owner]
        if tenant.share < 1 and _is_over(own, claim, more, tenant.part_of(self._budget)):
            return f"{tenant.title} has its share of {self._what}s under way."
        if _is_over(self._claims, claim, more, self._budget):
            return f"Too many {self._what}s are under way."
        return None


def _is_over(claims: list[Claim], claim: Claim, more: int, limit: int) -> bool:
    return claims[0] is not claim and sum(other.size for other in claims) + more > limit
