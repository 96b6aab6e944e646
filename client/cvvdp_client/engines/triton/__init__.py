"""The exported graphs, run by any number of Triton servers."""

import os

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its failures reach the user through our own messages
