"""The local server finds a Python that it can use, or says how to get one."""

import sys

import pytest

import installation


def fake_python(path, version, shared=True):
    path.parent.mkdir(parents=True)
    path.write_text(f"#!/bin/sh\necho {version} {path.parent}\n")
    path.chmod(0o755)
    if shared:
        (path.parent / f"libpython{version}.so.1.0").touch()
    return path


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A machine whose only Python is too new."""
    monkeypatch.setattr(sys, "executable", str(fake_python(tmp_path / "bin" / "python3", "3.14")))
    for name in ("HOME", "PATH"):
        monkeypatch.setenv(name, str(tmp_path))
    for name in ("PYENV_ROOT", "UV_PYTHON_INSTALL_DIR", installation.PYTHON_VARIABLE):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    "place", [".pyenv/versions/3.12.9/bin/python", ".local/share/uv/python/cpython-3.12.9/bin/python3"]
)
def test_another_python_is_found(home, place):
    fake_python(home / ".pyenv/versions/3.12.1/bin/python", "3.12", shared=False)
    python = fake_python(home / place, "3.12")
    assert installation.find_python() == python


def test_without_one_the_error_says_what_to_do(home, monkeypatch):
    with pytest.raises(RuntimeError, match=r"needs Python 3\.11 or 3\.12.*uv python install 3\.12"):
        installation.find_python()
    monkeypatch.setenv(installation.PYTHON_VARIABLE, sys.executable)
    with pytest.raises(RuntimeError, match="CVVDP_TRITON_PYTHON names"):
        installation.find_python()
