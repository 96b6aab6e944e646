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
    folder = Path(__file__).parent / "client" / "engines"
    of_fast = (
        "the_bounds_hold_the_torch_cores_features",
        "sizes_about_the_edges_of_cells_and_strips",
        "a_test_gives_the_same_bits_alone_and_among_others",
    )
    files = [str(folder / "test_native.py"), *(f"{folder / 'test_fast.py'}::test_{name}" for name in of_fast)]
    files.append(f"{folder.parents[1] / 'core' / 'test_on_the_native_engine.py'}::test_slopes_at_every_parity_and_edge")
    sys.exit(pytest.main(["-q", "--capture=sys", "-p", "no:cacheprovider", "-k", "not opencl", *files]))
