"""Results in their sources' formats, and what a download may hold."""

import contextlib
import socket
import time

import numpy as np
import pytest

from testbed.memory import memory_bytes
from testbed.problems import draw
from testbed.servers import Service, store_result, until
from tests.helpers import body, command, drawn_clip, problem, slow
from unsketch import Operator
from unsketch.files import open_tensor
from unsketch.files.output import Output
from unsketch.spec import Origin


@pytest.fixture(scope="module")
def clip(service, tmp_path_factory):
    """A job from a video's sketch."""
    folder = tmp_path_factory.mktemp("clip")
    frames = 100 * drawn_clip((16, 24, 6)).transpose(2, 0, 1)
    origin = Origin(axes=("time", "y", "x"), frame_rate=12, dtype="uint8")
    Output(folder / "clip.mkv", frames.shape, origin).write_tensor(frames)
    command(
        "unsketch", "measure", "clip.mkv", "-m", 900, "--kind", "hadamard", "-o", "s", cwd=folder
    )
    sent = command("unsketch", "submit", "s", "--rank", 4, cwd=folder, url=service.url)
    return service.client.job(sent.stdout.strip()).wait()


def test_a_job_names_its_source_and_offers_that_format(clip):
    assert clip.info.source == "s: 900 readings from the sketch"
    assert clip.info.axes == ["time", "y", "x"]
    assert clip.info.links["as_source"].endswith("/result.mkv")


@pytest.mark.parametrize(
    "suffixes", ["mkv", "hdr img", *map(slow, ["mp4", "tif", "h5", "mat", "npz", "nii.gz"])]
)
@pytest.mark.filterwarnings("ignore:This .* file will lack the source's frame rate")
def test_a_format_is_as_the_sdk_writes_it(service, clip, suffixes, tmp_path):
    for suffix in suffixes.split():
        answer = service.http.get(f"/v1/jobs/{clip.id}/result.{suffix}?slice=1:")
        assert answer.status_code == 200, answer.text
        assert answer.headers["Content-Disposition"].endswith(f'result.{suffix}"')
        (tmp_path / f"served.{suffix}").write_bytes(answer.content)
    served = open_tensor(tmp_path / f"served.{suffix}")
    local = open_tensor(clip.download(tmp_path / f"local.{suffix}", "1:"))
    np.testing.assert_array_equal(served.tensor, local.tensor)
    assert served.origin == local.origin
    again = {"If-None-Match": answer.headers["ETag"]}
    assert service.http.get(answer.url, headers=again).status_code == 304


def test_a_format_that_cannot_be_had_is_refused(service, clip):
    base = f"/v1/jobs/{clip.id}/result"
    assert "mp4" in problem(service.http.get(f"{base}.exe"), 404)["detail"]
    assert "one grey or colour picture" in problem(service.http.get(f"{base}.png"), 422)["detail"]
    assert service.http.head(f"{base}.png?slice=2").status_code == 200


def test_conditions_and_head(service, clip):
    for url in (clip.info.links["result"], clip.info.links["factors"]):
        whole = service.http.get(url)
        tag = whole.headers["ETag"]
        for offered, status in ((tag, 200), ("*", 200), (f'"a", {tag}', 200), (f"W/{tag}", 412)):
            assert service.http.get(url, headers={"If-Match": offered}).status_code == status
        head = service.http.head(url, headers={"Range": "bytes=0-9"})
        assert (head.status_code, head.headers["Content-Length"]) == (200, str(len(whole.content)))


@pytest.mark.slow
def test_readers_that_stall_hold_little_and_not_for_long(start):
    limits = {
        "max_download_memory": "60MiB",
        "download_stall_seconds": 2,
        "max_converted_bytes": "1MB",
    }
    service = start(Service, workers=0, **limits)
    job = service.client.submit(Operator((200,) * 3, 0), np.arange(3000.0), 1)
    store_result(
        service.addresses, job.id, draw((200,) * 3, {"tucker": 3}, np.random.default_rng(0))
    )
    path, (api,) = f"/v1/jobs/{job.id}/result.npy", service.pids("api")
    assert "take result.npy" in problem(service.http.get(f"{path[:-3]}tif"), 422)["detail"]
    whole, before = service.http.get(path).content, memory_bytes("VmHWM", api)
    with contextlib.ExitStack() as stack:
        for _ in range(100):
            reader = stack.enter_context(
                socket.create_connection(("127.0.0.1", service.settings["port"]))
            )
            reader.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        time.sleep(1)
        assert job.tensor("0,0").shape == (200,)
        assert service.http.post("/v1/jobs", json=body()).status_code == 202
        route = "/v1/jobs/{id}/result.npy"
        until(lambda: len(service.events("request", route=route)) == 102)
        assert memory_bytes("VmHWM", api) - before < 90e6
        assert service.events("request", route=route, status=429)
        assert service.http.get(path).content == whole
