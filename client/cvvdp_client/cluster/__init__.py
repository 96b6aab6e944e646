"""--cluster: the ranges of Jobs run on Dask's workers. `place.py` cuts and collects, and `worker.py` scores."""

import logging
import math
from importlib.util import find_spec

from cvvdp_client.engines import Setup
from cvvdp_client.errors import InputError
from cvvdp_client.scoring.session import Session
from cvvdp_core.errors import Warn


def open_session(setup: Setup, memory: float = math.inf, say: Warn | None = None) -> Session:
    """On the setup's cluster, if it has one. `say` is told why nothing happens, which belongs to no result."""
    if setup.cluster is None:
        return Session(setup, memory)
    if not find_spec("distributed"):
        raise InputError("--cluster needs Dask; install cvvdp-client[cluster]")
    from cvvdp_client.cluster.place import Cluster

    return Session(setup, memory, Cluster(setup, say or logging.getLogger("cvvdp_client").warning))
