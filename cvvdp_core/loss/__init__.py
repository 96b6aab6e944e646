"""The metric as a torch module, for training. Start with `module.py`."""

import sys

from cvvdp_core.loss import compiling, evaluator
from cvvdp_core.loss.module import ColorVideoVDP

__all__ = ["ColorVideoVDP"]

# A released checkpoint names the loss's class first, and then these modules by their earlier paths.
sys.modules |= {"cvvdp_core.compiling": compiling, "cvvdp_core.evaluator": evaluator}
