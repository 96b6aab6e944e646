import os

import pytest

from cvvdp_client import Scorer
from cvvdp_client.cli import main

os.environ.pop("CVVDP_INSTRUCTION_SET", None)


@pytest.fixture(scope="session")
def native():
    with Scorer(engine="native") as scorer:
        yield scorer


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and gives (exit code, stdout, stderr)."""
    return lambda *words: (main([str(word) for word in words]), *capsys.readouterr())
