"""The one script, from its parts in `lua/`, with its names filled in."""

import json
import logging
from functools import cache
from importlib.resources import files
from string import Template

from redis import Redis
from rq import Queue
from rq.job import Job, JobStatus
from rq.serializers import JSONSerializer
from rq.worker_registration import REDIS_WORKER_KEYS, WORKERS_BY_QUEUE_KEY

from unsketch_worker.store import keys, payloads, records

RQ_WORKERS = WORKERS_BY_QUEUE_KEY % keys.QUEUE_NAME
RECONCILE_SECONDS = 1
USABLE_SHARE = 0.8
"""Of `maxmemory`. The rest is for Redis' buffers, and for the results of small jobs."""
_ALLOCATOR_SLACK = 1.25
"""Redis rounds a text's memory up by at most this factor."""
_DRAFT_SECONDS = 30
"""How long after its last piece an upload or a blob that was never committed is collected."""
_PARTS = (
    "records",
    "blobs",
    "payloads",
    "room",
    "calibrations",
    "upgrade",
    "queue",
    "transitions",
    "admission",
    "reconcile",
)
"""Each uses only those before it."""

_log = logging.getLogger("unsketch.store")


def rq_queue(connection: Redis) -> Queue:
    return Queue(keys.QUEUE_NAME, connection=connection, serializer=JSONSerializer)


@cache
def source() -> str:
    queue = rq_queue(Redis())  # Only asked for names; it never connects.
    names = {name.lower(): value for name, value in vars(keys).items() if name.isupper()}
    text = "".join(files(__package__).joinpath(f"lua/{part}.lua").read_text() for part in _PARTS)
    return Template(text).substitute(
        names,
        view=json.dumps(records.VIEW)[1:-1],
        assignment=json.dumps(records.ASSIGNMENT)[1:-1],
        max_attempts=records.MAX_ATTEMPTS,
        crashed=records.CRASHED.model_dump_json(),
        went_silent=records.WENT_SILENT.model_dump_json(),
        record_bytes=records.RECORD_BYTES,
        payloads=json.dumps(payloads.NAMES)[1:-1],
        piece_bytes=payloads.PIECE_BYTES,
        inline_bytes=payloads.INLINE_BYTES,
        allocator_slack=_ALLOCATOR_SLACK,
        format=records.FORMAT,
        usable_share=USABLE_SHARE,
        draft_ms=1000 * _DRAFT_SECONDS,
        rq_job=Job.redis_job_namespace_prefix,
        rq_fields=json.dumps(_rq_fields(queue)),
        rq_queue=queue.key,
        rq_queues=queue.redis_queues_keys,
        rq_taken=queue.intermediate_queue_key,
        rq_workers=RQ_WORKERS,
        rq_all_workers=REDIS_WORKER_KEYS,
    )


def _rq_fields(queue: Queue) -> dict[str, str]:
    """The hash of an RQ job. It is the same for all: RQ carries only the id, as the job's own.

    `Queue.enqueue` cannot join a transaction that decides things, so the script writes this itself.
    """
    job = queue.create_job("unsketch_worker.attempt.Attempt")
    fields = {"data": job.data.decode(), "origin": queue.name, "description": "recover a tensor"}
    return {**fields, "status": JobStatus.QUEUED.value}


def reconcile_arguments(lease_seconds: float) -> list[str | int]:
    return ["reconcile", round(1000 * max(1.0, 0.3 * lease_seconds))]


def log_taken_away(jobs: list[list[bytes]]) -> None:
    for job_id, status in jobs:
        _log.warning(
            "worker went silent", extra={"job_id": job_id.decode(), "status": status.decode()}
        )
