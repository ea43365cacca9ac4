"""Prometheus metrics. Those of jobs come from Redis, so every API process reports the same."""

from collections.abc import Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from unsketch.spec import FINAL_STATUSES
from unsketch_worker.store.jobs import Census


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

    def render(self, census: Census | None, waiting: int) -> bytes:
        return generate_latest(self._registry) + generate_latest(_Snapshot(census, waiting))


class _Snapshot:
    def __init__(self, census: Census | None, waiting: int) -> None:
        self._census, self._waiting = census, waiting

    def collect(self) -> Iterator[Metric]:
        census = self._census
        yield GaugeMetricFamily(
            "unsketch_waiting_clients", "Open waits and streams.", self._waiting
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
