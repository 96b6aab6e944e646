"""Engines turn a Plan and frames into features. Each is imported only when it is chosen."""

from cvvdp_client.engines.base import Engine
from cvvdp_client.engines.choice import NO_NATIVE, Engines, has_native, may_share
from cvvdp_client.engines.setup import Setup

__all__ = ["NO_NATIVE", "Engine", "Engines", "Setup", "has_native", "may_share"]
