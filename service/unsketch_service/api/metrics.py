"""Prometheus metrics. Those of jobs come from Redis, so every API process reports the same."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from unsketch.spec import FINAL_STATUSES, Usage
from unsketch_worker.store.jobs import Census

_BY_TENANT = {
    "jobs_queued": ("queued", "Jobs that await a worker."),
    "jobs_queued_limit": ("limits.queued", "Its share of the queue."),
    "jobs_running": ("running", "Jobs being solved."),
    "jobs_running_limit": ("limits.running", "The most that may run at once."),
    "bytes": ("bytes", "Held or reserved, in Redis and the blob store."),
    "bytes_limit": ("limits.bytes", "Its share of the budget."),
    "redis_bytes": ("redis_bytes", "Held or reserved in Redis."),
    "redis_bytes_limit": ("limits.redis_bytes", "Its share of Redis' memory."),
    "solver_seconds": ("solver_seconds", "Ended jobs' run time."),
}


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        self._requests = Counter(
            "unsketch_http_requests",
            "Requests answered.",
            ["method", "route", "status"],
            registry=self._registry,
        )
        self._seconds = Histogram(
            "unsketch_http_request_seconds",
            "Time to answer, waits and downloads included.",
            ["route"],
            registry=self._registry,
        )

    def observe_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests.labels(method, route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def render(self, snapshot: "Snapshot") -> bytes:
        return generate_latest(self._registry) + generate_latest(snapshot)


@dataclass(frozen=True)
class Snapshot:
    census: Census | None
    usage: list[Usage]
    waiting: int
    is_storage_up: bool

    def collect(self) -> Iterator[Metric]:
        census = self.census
        yield GaugeMetricFamily("unsketch_waiting_clients", "Open waits and streams.", self.waiting)
        yield GaugeMetricFamily(
            "unsketch_storage_up", "0 if the blob store is away.", self.is_storage_up
        )
        yield GaugeMetricFamily("unsketch_redis_up", "1 if Redis takes writes.", census is not None)
        if census is None:
            return
        yield GaugeMetricFamily("unsketch_jobs_queued", "Jobs that await a worker.", census.queued)
        yield GaugeMetricFamily("unsketch_jobs_running", "Jobs being solved.", census.running)
        yield GaugeMetricFamily("unsketch_workers", "Workers heard from lately.", census.workers)
        total = census.counters.get
        yield CounterMetricFamily(
            "unsketch_jobs_submitted", "Jobs accepted.", total("submitted", 0)
        )
        yield CounterMetricFamily(
            "unsketch_job_crashes", "Attempts that died.", total("crashes", 0)
        )
        yield CounterMetricFamily(
            "unsketch_job_seconds", "Ended jobs' run time.", total("run_ms", 0) / 1e3
        )
        finished = CounterMetricFamily("unsketch_jobs_finished", "Jobs ended.", labels=["status"])
        for status in FINAL_STATUSES:
            finished.add_metric([status], total(status, 0))
        yield finished
        yield GaugeMetricFamily("unsketch_paused", "1 if no job is to start.", census.is_paused)
        yield from self._by_tenant()

    def _by_tenant(self) -> Iterator[Metric]:
        for name, (field, meaning) in _BY_TENANT.items():
            kind = CounterMetricFamily if name == "solver_seconds" else GaugeMetricFamily
            family = kind(f"unsketch_tenant_{name}", meaning, labels=["tenant"])
            for usage in self.usage:
                if (value := attrgetter(field)(usage)) is not None:
                    family.add_metric([usage.tenant], value)
            yield family
