import pytest

from tests.deploy.pods import PODS, Cluster, containers_of, render
from tests.e2e.processes import Launcher


@pytest.fixture(scope="module")
def demo(tmp_path_factory, forks):
    """The demo overlay, running. A test leaves it as it found it."""
    cluster = Cluster(forks.serve(Launcher(tmp_path_factory.mktemp("demo"))))
    try:
        manifests = [*render("overlays/demo"), *cluster.secrets()]
        cluster.run({pod: containers_of(manifests, pod) for pod in PODS})
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture
def new_cluster(tmp_path, forks):
    made = []
    yield lambda *options: made.append(Cluster(forks.serve(Launcher(tmp_path)), *options)) or made[0]
    for cluster in made:
        cluster.stop()
