"""Imports point one way."""

import ast
import sys

import pytest

from support import ROOT

CLIENT = ROOT / "client" / "cvvdp_client"
# Each may import only those before it.
ORDER = ("system", "pixels", "sources", "resolving", "scoring", "cluster", "batch", "ratings")
TOP = ("visuals", "reports", "cli")


def rooms(*names):
    return [f"cvvdp_client.{name}" for name in names]


FORBIDDEN = {
    ROOT / "cvvdp_core": ("cvvdp_client", "cvvdp_export", "cvvdp_calibrate", "onnx"),
    ROOT / "export": ("cvvdp_client", "cvvdp_calibrate"),
    CLIENT: ("cvvdp_export", "cvvdp_calibrate", "cvvdp_core.steps", "torch"),
    **{CLIENT / name: rooms(*ORDER[index + 1 :], *TOP, "engines") for index, name in enumerate(ORDER[:4])},
    CLIENT / "sources": rooms(*ORDER[3:], *TOP, "engines", "options"),
    CLIENT / "engines": rooms(*ORDER[1:], *TOP, "options"),
    CLIENT / "hosting": rooms(*ORDER[1:], *TOP, "options"),
    CLIENT / "scoring": rooms("cluster", "batch", *TOP),
    CLIENT / "cluster": rooms("batch", *TOP),
    CLIENT / "batch": rooms("ratings", "reports", "cli"),
    CLIENT / "ratings": rooms(*TOP),
    CLIENT / "embedding": rooms("sources", "cluster", "batch", "ratings", *TOP),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}.".lstrip(".") for alias in node.names)


@pytest.mark.parametrize("room", FORBIDDEN, ids=lambda room: room.name)
def test_a_room_imports_none_above_it(room):
    banned = tuple(f"{name}." for name in FORBIDDEN[room])
    found = {(path.name, name) for path in room.rglob("*.py") for name in imports(path)}
    found = {entry for entry in found if entry != ("differentiable.py", "torch.")}  # loaded only for gradients
    assert found and not [entry for entry in found if entry[1].startswith(banned)]


def test_the_folder_around_the_checkout_is_not_on_the_path():
    assert str(ROOT.parent) not in sys.path
