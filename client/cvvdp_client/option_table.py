"""Options as the fields of a dataclass. A field is a keyword, a flag, its help and its check, all in one place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import field, fields
from typing import Any, NamedTuple

from cvvdp_client.errors import flag
from cvvdp_core.errors import unknown
from cvvdp_core.limits import checked_number, whole_number


class Kind(NamedTuple):
    """The values that an option takes."""

    check: Callable[[str, Any], Any]  # from the flag's name and a value to the value that is kept
    keywords: dict[str, Any]  # for argparse


class Option(NamedTuple):
    group: str
    help: str
    kind: Kind
    short: str | None
    bare: Any  # the value for the flag alone, and for True


def finite_number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


finite_number.__name__ = "number"  # argparse names the type in its errors


def number(metavar: str | None, low: float, high: float) -> Kind:
    return Kind(lambda name, value: checked_number(name, value, low, high), {"type": finite_number, "metavar": metavar})


def whole(*limits: int) -> Kind:
    return Kind(lambda name, value: whole_number(name, value, *limits), {"type": int, "metavar": "N"})


def one_of(known: Sequence[str], label: str | None = None) -> Kind:
    def check(name: str, value: Any) -> Any:
        if value not in known:
            raise unknown(label or name, value, known)
        return value

    return Kind(check, {"choices": known})


def text(metavar: str | None, parse: Callable[[Any], object] = str, **keywords: Any) -> Kind:
    """The value is kept as it is given. `parse` raises InputError for one that is wrong."""
    return Kind(lambda _, value: (parse(value), value)[1], {"metavar": metavar, **keywords})


SWITCH = Kind(lambda _, value: value, {"action": "store_true"})


def option(
    group: str, kind: Kind, help: str, *, short: str | None = None, default: Any = None, bare: Any = None
) -> Any:
    return field(default=default, metadata={"option": Option(group, help, kind, short, bare)})


def options_of(table: Any) -> dict[str, Option]:
    return {each.name: each.metadata["option"] for each in fields(table)}


def check_fields(values: Any) -> None:
    """For the `__post_init__` of a frozen table. None stands for a field's default."""
    for name, entry in options_of(values).items():
        value, default = getattr(values, name), getattr(type(values), name)
        if entry.bare and isinstance(value, bool):
            value = entry.bare if value else None
        value = value if value is None or value is default else entry.kind.check(flag(name), value)
        object.__setattr__(values, name, default if value is None else value)
