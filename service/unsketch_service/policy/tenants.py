"""Who is asking, by their key, and how much of the server is theirs."""

import hashlib
import hmac
import time
from dataclasses import dataclass, field

from unsketch_service.settings import Settings


@dataclass(frozen=True)
class Tenant:
    owner: str
    """The name that its jobs are stored under. It never holds a key."""
    title: str
    """How a message begins that is about it."""
    share: float = 1.0
    adopts: list[str] = field(default_factory=list)
    """The owners of the jobs that its keys sent before they had a name."""

    @property
    def name(self) -> str:
        return name_of(self.owner)

    def part_of(self, limit: int) -> int:
        return max(1, int(self.share * limit))


EVERYONE = Tenant("anonymous", "This server")
_NAMED = "tenant-"
_TICKET_SECONDS = 300


def name_of(owner: str) -> str:
    """A key without a name goes by the start of its digest."""
    if owner == EVERYONE.owner or owner.startswith(_NAMED):
        return owner.removeprefix(_NAMED)
    return owner[:8]


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:32]


class Tenants:
    def __init__(self, settings: Settings) -> None:
        pairs = [entry.get_secret_value().partition(":") for entry in settings.tenants]
        self._keys = [key for _, _, key in pairs] + [
            k.get_secret_value() for k in settings.api_keys
        ]
        names = {_digest(key): name for name, _, key in pairs}
        nameless = {_digest(key.get_secret_value()) for key in settings.api_keys} - names.keys()
        share = settings.tenant_share or 1 / max(1, len({*names.values()}) + len(nameless))
        self._by_digest = {
            d: Tenant(d, f"This API key's tenant ({d[:8]})", share) for d in nameless
        }
        self.named = []
        for name in {*names.values()}:
            digests = [digest for digest in names if names[digest] == name]
            self.named.append(Tenant(_NAMED + name, f'Tenant "{name}"', share, digests))
            self._by_digest |= dict.fromkeys(digests, self.named[-1])
        self.all = list({t.owner: t for t in self._by_digest.values()}.values()) or [EVERYONE]
        self._metrics_digests = {_digest(key.get_secret_value()) for key in settings.metrics_keys}

    def may_see_all(self, key: str) -> bool:
        """Every tenant's metrics. A server that has no keys of any kind hides nothing."""
        return _digest(key) in self._metrics_digests or not (self._metrics_digests or self._keys)

    def find(self, key: str) -> Tenant | None:
        """Only a digest is compared, so the time taken tells nothing about any key."""
        return self._by_digest.get(_digest(key)) if self._by_digest else EVERYONE

    def by_ticket(self, offered: str, job_id: str) -> Tenant | None:
        until = offered.partition(".")[0]
        if not (
            until.isascii() and until.isdecimal() and len(until) < 20 and int(until) > time.time()
        ):
            return None
        signed = (
            k
            for k in self._keys
            if hmac.compare_digest(ticket(k, job_id, until).encode(), offered.encode())
        )
        return next(map(self.find, signed), None)


def ticket(key: str, job_id: str, until: str = "") -> str:
    """Stands for a key in a link to one job's files, for some minutes. Any API can check it."""
    until = until or str(int(time.time() + _TICKET_SECONDS))
    return f"{until}.{hmac.new(key.encode(), f'{job_id} {until}'.encode(), 'sha256').hexdigest()}"
