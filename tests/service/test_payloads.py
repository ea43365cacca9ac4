"""Large measurements and results, slow links, and what a refusal means."""

import json
import os
import select
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.links import Relay
from testbed.memory import memory_bytes
from testbed.problems import draw
from testbed.servers import RedisServer, Service, children, redis_url, store_result, until
from tests.helpers import (
    body,
    load,
    long_trial,
    npy,
    post_file,
    problem,
    small_trial,
    stored_keys,
)
from unsketch import Operator
from unsketch_worker.store import payloads
from unsketch_worker.store.leases import Lease, WorkerStore


@pytest.fixture(scope="module")
def behind_a_relay(tmp_path_factory):
    with (
        RedisServer(tmp_path_factory.mktemp("redis")) as redis,
        Relay(redis.port) as link,
        Service(tmp_path_factory.mktemp("api"), redis_url=redis_url(link.port), workers=0) as api,
    ):
        yield redis, link, api


@pytest.fixture
def relayed(behind_a_relay):
    redis, link, _ = behind_a_relay
    link.inspect = lambda data, is_request: True
    redis.redis.flushall()
    return behind_a_relay


@given(st.lists(st.floats(allow_infinity=False), min_size=1, max_size=40))
def test_packing_loses_nothing(values):
    packing, data = payloads.pack_measurements(np.array(values))
    np.testing.assert_array_equal(payloads.unpack_measurements(packing, bytes(data)), values)


def test_lost_readings_take_no_room(relayed):
    redis, _, service = relayed
    rows = [*range(19), 9_500_000]
    text = "index,value\n" + "".join(f"{row},{row % 7}.5\n" for row in rows)
    answer = post_file(service.http, text.encode(), Operator((2, 2), 0))
    assert answer.status_code == 202, answer.text
    assert sum(map(redis.redis.memory_usage, stored_keys(redis.redis))) < 30_000


@pytest.mark.slow
def test_a_slow_link_carries_a_job_that_outlasts_timeouts_and_leases(start, relay):
    redis = start(RedisServer)
    link = relay(redis.port, 8e6)
    service = start(Service, redis_url=redis_url(link.port), lease_seconds=1.5)
    trial = long_trial(500_000)  # Four seconds each way.
    job = service.client.submit(trial.operator, trial.measurements, 1, max_iterations=3).wait(90)
    assert (job.report.measurements_used, job.info.attempts) == (500_000, 1)
    assert [key for key in stored_keys(redis.redis) if "measurements" in key] == []


def test_pieces_that_are_never_committed_are_collected(relayed):
    redis, link, service = relayed
    trial, pieces = long_trial(), []

    def cut_at_the_second_piece(data, is_request):
        pieces.extend([data] * (b"put_draft" in data))
        return len(pieces) < 2 or b"put_draft" not in data

    link.inspect = cut_at_the_second_piece
    refusal = problem(post_file(service.http, npy(trial.measurements), trial.operator), 503)
    assert "job_id" not in refusal
    assert service.http.get("/v1/jobs").json()["jobs"] == []
    ((draft, due),) = redis.redis.zrange("unsketch:drafts", 0, -1, withscores=True)
    assert due < 1000 * (time.time() + 31)
    redis.redis.zadd("unsketch:drafts", {draft: 0})
    until(lambda: not stored_keys(redis.redis))
    assert redis.redis.hget("unsketch:counters", "reserved") == b"0"


@pytest.mark.parametrize("fault", ["answer lost", "commit delayed", "store silent"])
def test_the_answer_to_a_troubled_commit_is_true(relayed, fault):
    redis, link, service = relayed
    committing, released = threading.Event(), threading.Event()

    def meddle(data, is_request):
        is_commit = b"\r\nsubmit\r\n" in data
        if is_commit:
            committing.set()
        if fault == "answer lost":
            return b"created" not in data
        if is_commit if fault == "commit delayed" else committing.is_set() and not is_commit:
            released.wait(30)
        return True

    link.inspect = meddle
    answer = service.http.post("/v1/jobs", json=body())
    released.set()
    if fault == "commit delayed":
        assert "nothing was queued" in problem(answer, 503)["detail"]
        time.sleep(0.5)  # It arrives now, and is void.
        assert not stored_keys(redis.redis)
        return
    job_id = problem(answer, 503)["job_id"] if fault == "store silent" else answer.json()["id"]
    assert answer.headers["Location"] == f"/v1/jobs/{job_id}"
    assert [job.id for job in service.client.jobs()] == [job_id]


def test_a_result_with_a_piece_missing_is_not_committed(relayed):
    redis, _, service = relayed
    job_id = service.http.post("/v1/jobs", json=body()).json()["id"]
    lease = Lease(WorkerStore(service.addresses, 60), job_id)
    lease.claim()
    pieces = list(payloads.pieces(bytes(600_000)))
    lease.put("factors", 2, pieces[2])
    for blob in ("", "never.factors.0.1"):
        written = payloads.Written("factors", 600_000, blob, pieces[0])
        assert lease.finish("succeeded", {}, [written]) == b"incomplete"
    lease.hand_back()
    assert [key for key in stored_keys(redis.redis) if "factors" in key] == []


@pytest.mark.slow
def test_a_slice_of_a_large_result_does_not_load_it(relayed):
    service = relayed[2]
    model = draw((210, 200, 190), {"tucker": [200, 200, 190]}, np.random.default_rng(0))
    job = service.client.submit(Operator(model.shape, 0), np.arange(999.0), 1)
    store_result(service.addresses, job.id, model)
    (api,) = service.pids("api")
    before, plane = memory_bytes("VmHWM", api), job.tensor(":,:,3")
    assert memory_bytes("VmHWM", api) - before < model.core.nbytes / 2
    np.testing.assert_allclose(plane, model.to_tensor()[:, :, 3], atol=1e-10)
    np.testing.assert_array_equal(job.result().factors.core, model.core)
    assert service.http.get(job.info.links["preview"], params={"slice": "5"}).is_success


def test_ranges_fit_together(service):
    trial = small_trial()
    job = service.client.submit(trial.operator, trial.measurements).wait()
    for url in (job.info.links["result"], job.info.links["factors"]):
        whole = service.http.get(url)
        load(whole)
        size, tag = len(whole.content), whole.headers["ETag"]

        def get(span, url=url, **headers):
            return service.http.get(url, headers={"Range": f"bytes={span}", **headers})

        parts = [get(span) for span in ("0-99", f"100-{size - 6}", "-5")]
        assert b"".join(part.content for part in parts) == whole.content
        assert parts[2].headers["Content-Range"] == f"bytes {size - 5}-{size - 1}/{size}"
        assert [get("9-", **{"If-Range": t}).status_code for t in (tag, '"old"')] == [206, 200]
        assert get("5-2").content == get("0-1,4-5").content == whole.content
        problem(get(f"{size}-"), 416)


def begin_upload(service, declared, sent):
    connection = socket.create_connection(("127.0.0.1", service.settings["port"]), 30)
    length = f"Content-Length: {declared}" if declared else "Transfer-Encoding: chunked"
    head = f"POST /v1/jobs HTTP/1.1|Host: localhost|{length}|"
    connection.sendall(f"{head}Content-Type: application/json||".replace("|", "\r\n").encode())
    connection.sendall(b"" if declared else b"%x\r\n" % sent)
    connection.sendall(b" " * sent)
    return connection


@pytest.mark.slow
def test_uploads_wait_for_room_and_one_that_stalls_is_dropped(start):
    service = start(Service, workers=0, max_upload_memory="3MB", upload_stall_seconds=4)
    large, modest = long_trial(250_000), long_trial(20_000)
    assert service.client.submit(modest.operator, modest.measurements)
    with begin_upload(service, 2_000_000, 1_900_000) as stalled, ThreadPoolExecutor() as pool:
        time.sleep(0.2)
        waiting = pool.submit(service.client.submit, large.operator, large.measurements)
        assert service.client.submit(modest.operator, modest.measurements)
        assert stalled.recv(12) == b"HTTP/1.1 408"
        waiting.result()
    assert [entry["status"] for entry in service.events("request", method="POST")][:3] == [
        202,
        202,
        408,
    ]


def test_uploads_that_stall_hold_only_what_has_arrived(service):
    trial = long_trial(250_000)
    with (
        begin_upload(service, None, 1_200_000) as first,
        begin_upload(service, None, 1_200_000),
        begin_upload(service, 120_000_000, 1_200_000),
        begin_upload(service, 120_000_000, 1_200_000),
    ):
        service.client.submit(trial.operator, trial.measurements).delete()
        assert not select.select([first], [], [], 0)[0]  # It has not had its 408 yet.


def test_a_body_with_two_lengths_is_refused(service):
    with begin_upload(service, "5|Transfer-Encoding: chunked", 0) as connection:
        connection.sendall(b"%x\r\n%s\r\n0\r\n\r\n" % (20_000, b" " * 20_000))
        assert connection.recv(12) == b"HTTP/1.1 400"


@pytest.mark.slow
def test_a_huge_text_is_refused_before_it_is_parsed(start):
    service, size = start(Service, workers=0), 60 << 20
    start_of_it, headers = json.dumps(body())[:-1], {"Content-Type": "application/json"}
    for rest, status in (
        (f', "label": "{"a" * size}🙂"}}', 422),
        (f', "label": "é🙂"{" " * size}}}', 202),
    ):
        answer = service.http.post("/v1/jobs", content=start_of_it + rest, headers=headers)
        assert answer.status_code == status
    assert answer.json()["label"] == "é🙂"
    (parser,) = children(service.pids("api")[0])
    assert memory_bytes("VmHWM", parser) < 6 * size


@pytest.mark.parametrize(("number", "status"), [(signal.SIGSEGV, 422), (signal.SIGKILL, 503)])
def test_a_parser_that_dies_costs_only_its_upload(service, number, status):
    trial, (api,) = small_trial(), service.pids("api")
    text = "\n".join(map(repr, trial.measurements.tolist())).encode()
    assert post_file(service.http, text, trial.operator).status_code == 202
    parsers = children(api)
    for pid in parsers:
        os.kill(pid, signal.SIGSTOP)
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(post_file, service.http, text, trial.operator)
        time.sleep(1)
        assert service.http.post("/v1/jobs", json=body()).status_code == 202
        for pid in parsers:
            os.kill(pid, number)
            if number != signal.SIGKILL:  # Only that one reaches a stopped process.
                os.kill(pid, signal.SIGCONT)
        problem(upload.result(), status)
    assert post_file(service.http, text, trial.operator).status_code == 202
    assert service.pids("api") == [api]


def test_a_huge_spec_is_refused_before_it_is_validated(service):
    for fields, pointer in (
        ({"operator": {"shape": [0] * 1_900_000, "seed": 0}}, "/operator/shape"),
        ({"rank": {"tucker": [0] * 9000}}, "/rank/tucker"),
        ({str(k): 0 for k in range(200_000)}, ""),
    ):
        (error,) = problem(service.http.post("/v1/jobs", json=body() | fields), 422)["errors"]
        assert (error["pointer"], "far too many" in error["detail"]) == (pointer, True)
    problem(service.http.post("/v1/plan", json={"operator": {"shape": [1] * 90_000}}), 413)
    for kind in ("hadamard", "face_splitting", "dense"):
        for rank in ({"tucker": 10**6}, {"cp": 10**6}):
            vast = {"operator": {"shape": [10**6] * 8, "kind": kind}, "rank": rank}
            answer = service.http.post("/v1/plan", json=vast)
            assert answer.status_code == 422 or answer.json()["refusal"]
