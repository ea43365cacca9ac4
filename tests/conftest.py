import testbed  # noqa: F401, I001  (It sets one BLAS thread, so it comes before NumPy.)

import hypothesis
import pytest

from testbed.links import Relay
from testbed.servers import Service

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """One server with default settings, for tests that do it no harm."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def start(tmp_path, request):
    """Starts a process of the test's own, in a folder of its own: `start(Service, workers=0)`."""
    started = []

    def start(kind, *arguments, **settings):
        process = kind(tmp_path / str(len(started)), *arguments, **settings).__enter__()
        started.append(process)
        request.addfinalizer(process.__exit__)
        return process

    return start


@pytest.fixture
def relay(request):
    """Starts a relay to a port of the test's own."""

    def relay(*arguments):
        started = Relay(*arguments)
        request.addfinalizer(started.__exit__)
        return started

    return relay
