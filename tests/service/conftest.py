import pytest

from testbed.blob_stores import BucketStore, Ceph, FolderStore
from tests.helpers import tool


@pytest.fixture(scope="session")
def ceph(tmp_path_factory):
    tool("radosgw")
    with Ceph(tmp_path_factory.mktemp("ceph")) as running:
        yield running


@pytest.fixture
def blob_store(request, tmp_path):
    """Of the kind that the test's parameter names. With "redis" there is none."""
    if request.param == "s3":
        with BucketStore(request.getfixturevalue("ceph")) as bucket:
            yield bucket
    else:
        yield FolderStore(tmp_path / "bulk data") if request.param == "folder" else None
