"""Runs the kernels' tests on a build for the sanitizers. `make sanitize` calls it with the build's folder."""

import importlib.util
import sys
from pathlib import Path

import pytest

import cvvdp_client

if __name__ == "__main__":
    spec = importlib.util.spec_from_file_location("cvvdp_client._native", next(Path(sys.argv[1]).glob("_native.*.so")))
    cvvdp_client._native = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(cvvdp_client._native)
    assert "wide" in cvvdp_client._native.instruction_sets(), "this is not the sanitized build"
    files = [str(Path(__file__).parent / "client" / "engines" / name) for name in ("test_native.py", "test_fast.py")]
    sys.exit(pytest.main(["-q", "--capture=sys", "-p", "no:cacheprovider", "-k", "not (opencl or attack)", *files]))
