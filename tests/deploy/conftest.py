import pytest

from tests.deploy.pods import PODS, Cluster, containers_of, render
from tests.e2e.processes import Launcher


@pytest.fixture(scope="module")
def demo(tmp_path_factory, forks):
    """The demo overlay, running. A test leaves it as it found it."""
    cluster = Cluster(forks.serve(Launcher(tmp_path_factory.mktemp("demo")))).with_sample()
    try:
        manifests = [*render("overlays/demo"), *cluster.secrets()]
        cluster.run({pod: containers_of(manifests, pod) for pod in PODS})
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture
def cluster(tmp_path, forks):
    """With no folder yet, and nothing running."""
    yield (made := Cluster(forks.serve(Launcher(tmp_path))))
    made.stop()


@pytest.fixture
def new_cluster(cluster):
    return cluster.with_sample
