"""What every blob store must do, by itself."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import on_stores
from unsketch_worker.blobs import Blobs, DamagedError, StorageError, check_url
from unsketch_worker.blobs.store import SEGMENT_BYTES, new_name
from unsketch_worker.store.payloads import PIECE_BYTES, piece_count
from unsketch_worker.store.storage import Stored

each_store = on_stores("folder", "s3", quick=True)


def written(blob_store, size):
    blobs, data = Blobs(blob_store.url, "area"), np.random.default_rng(size).bytes(size)
    blobs.backend.establish()
    name, starts = new_name("job", "factors", size), range(0, size, SEGMENT_BYTES)
    sums = "".join(blobs.put(name, k, data[at : at + SEGMENT_BYTES]) for k, at in enumerate(starts))
    return blobs, name, sums, data


@each_store
@pytest.mark.parametrize("size", [1, PIECE_BYTES, SEGMENT_BYTES, SEGMENT_BYTES + PIECE_BYTES + 5])
def test_any_range_comes_back(blob_store, size):
    blobs, name, sums, data = written(blob_store, size)
    storage = type("Storage", (), {"blobs": lambda: blobs, "link": None})
    stored = Stored(storage, "job", "factors", size, name, sums.encode())
    assert stored.whole() == data
    for start, stop in np.sort(np.random.default_rng(0).integers(size + 1, size=(6, 2))).tolist():
        assert b"".join(stored.between(start, stop)) == data[start:stop]
    blob_store.write("area/notes.txt", b"Not ours.")
    assert (set(blobs.older_than(-60)), set(blobs.older_than(60))) == ({name}, set())
    for _ in range(2):
        blobs.delete(name)
    assert blob_store.segments() == ["area/notes.txt"]


@each_store
def test_damage_is_told_from_absence(blob_store):
    blobs, name, sums, data = written(blob_store, size := 3 * PIECE_BYTES)
    (segment,) = blob_store.segments()
    flipped = data[:-1] + bytes([data[-1] ^ 1])
    for content in (flipped, data[:-1], data[:PIECE_BYTES], b"", data[::-1]):
        blob_store.write(segment, content)
        with pytest.raises(DamagedError, match="altered"):
            blobs.get(name, size, sums, 2, piece_count(size))
    blob_store.remove(segment)
    with pytest.raises(DamagedError, match="missing"):
        blobs.get(name, size, sums, 0, 1)
    with blob_store.away():
        for call in (lambda: blobs.get(name, size, sums, 0, 1), lambda: blobs.put(name, 0, data)):
            with pytest.raises(StorageError):
                call()
    with pytest.raises(StorageError, match="lacks"):
        Blobs(blob_store.url, "another").get(name, size, sums, 0, 1)


def test_a_folder_syncs_the_file_and_then_its_name(tmp_path, monkeypatch):
    synced, sync = [], os.fsync

    def noted(descriptor):
        status = os.fstat(descriptor)
        synced.append((status.st_ino, status.st_size))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", noted)
    blobs = Blobs((tmp_path / "new/blobs").as_uri(), "area")
    blobs.backend.establish()
    folders = [tmp_path / name for name in ("new/blobs", "new", "")]
    assert [inode for inode, _ in synced] == [folder.stat().st_ino for folder in folders]
    blobs.put("a", 0, b"12345")
    file = tmp_path / "new/blobs/area/a.0"
    assert synced[3:] == [(path.stat().st_ino, path.stat().st_size) for path in (file, file.parent)]
    assert [path.stat().st_mode & 0o777 for path in (file, file.parent)] == [0o600, 0o700]
    with pytest.raises(StorageError, match="MIN_FREE_DISK"):
        Blobs((tmp_path / "new/blobs").as_uri(), "area", 1 << 60).put("b", 0, b"1")


def test_an_address_that_cannot_be_meant_is_refused():
    for url in (Path("/a b").as_uri(), "file://localhost/a", "s3://bucket", "s3://b.c/prefix/"):
        check_url(url)
    for url in (
        "/a",
        "file://a/b",
        "file:a",
        "file:///",
        "s3://k:s@b",
        "s3://b?region=x",
        "gs://b",
    ):
        with pytest.raises(ValueError, match="file:///absolute/folder"):
            check_url(url)
