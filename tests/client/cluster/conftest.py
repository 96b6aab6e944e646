import pytest

from clusters import Cluster, short_chunks
from cvvdp_client import Scorer
from titles import three_shots, write_pair


@pytest.fixture(scope="session")
def _running(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


@pytest.fixture
def cluster(_running, monkeypatch):
    """Two workers, whatever an earlier test has done to them."""
    short_chunks(monkeypatch)
    _running.refill()
    return _running


@pytest.fixture
def remote(cluster):
    with Scorer(cluster=cluster.client, retry_for=1) as scorer:
        yield scorer


@pytest.fixture
def pair(cli):
    return write_pair(*three_shots())
