"""Makes sure that no change which a script makes to one of our objects is ignored.

A script may assign to an instance or a class, override in a subclass, or edit a tensor in place. So we look at an
object each time it is used, which finds all of these.
"""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.pycvvdp.omissions import ExplainsOmissions, nearest_thing
from cvvdp_client.pycvvdp.tensors import as_result, needs_gradients

_ABSENT = object()


class Default:
    """An attribute's value until a script sets it. `value` is a constant, or a function of the instance.

    An array is handed out as a tensor. The instance keeps a tensor or a list, so that an edit in place lasts.
    """

    def __init__(self, value: Callable[[Any], object] | object) -> None:
        self.of = value if callable(value) else lambda _: value

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, kind: type | None = None) -> Any:
        if instance is None:
            return self
        value = self.of(instance)
        if not isinstance(value, np.ndarray | list):
            return value
        kept = vars(instance).setdefault("_handed_out", {})
        if self._name not in kept:
            kept[self._name] = value.copy() if isinstance(value, list) else as_result(value.astype(np.float32))
        return kept[self._name]


class Fixed(Default):
    """An attribute of which our engines implement only the default value."""


class Checked(ExplainsOmissions):
    """A class of the reference's. Any name that it does not list is the script's own."""

    _UNUSED: ClassVar[str] = ""  # the methods and attributes that the reference would use, and our engines do not
    _CONSTRUCTED: ClassVar[str] = ""  # the attributes that the constructor sets
    _ADVICE: ClassVar[str] = ""  # for a script that replaces one of `_UNUSED`
    _originals: ClassVar[dict[str, Any]] = {}  # the class's members, before any script could patch them

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith(f"{__package__}."):
            cls._originals = {name: member for base in reversed(cls.__mro__) for name, member in vars(base).items()}

    def _is_replaced(self, name: str) -> bool:
        found = inspect.getattr_static(self, name, _ABSENT)
        return getattr(found, "__func__", found) is not self._originals.get(name, _ABSENT)

    def _may_differ(self, name: str) -> bool:
        """Whether a script has set this `Default`, or holds its value and could have edited it."""
        return self._is_replaced(name) or name in vars(self).get("_handed_out", ())

    def _refuse_ignored_changes(self) -> None:
        kind = type(self)
        if names := [name for name in self._UNUSED.split() if self._is_replaced(name)]:
            replaced = ", ".join(f"{kind.__name__}.{name}" for name in names)
            raise InputError(f"{replaced} cannot be replaced, as our engines would not use it; {self._ADVICE}")
        for name, member in self._originals.items():
            if isinstance(member, Fixed) and self._may_differ(name):
                value, only = plain(name, getattr(self, name)), plain(name, member.of(self))
                if value != only:
                    advice = f"; the nearest thing is {nearest}" if (nearest := nearest_thing(name)) else ""
                    raise InputError(f"{kind.__name__}.{name} cannot be changed from {only!r} to {value!r}{advice}")
        for name in self._CONSTRUCTED.split():
            shared = getattr(kind, name, _ABSENT)
            if shared is not _ABSENT and name in vars(self) and plain(name, shared) != plain(name, vars(self)[name]):
                raise InputError(
                    f"the class attribute {kind.__name__}.{name} has no effect, as the constructor sets another value; "
                    "pass it to the constructor, or set it on the instance"
                )


def plain(name: str, value: Any) -> Any:
    """`value` with Python's numbers and lists in place of tensors, arrays and tuples."""
    if needs_gradients(value):
        raise InputError(
            f"{name} requires gradients, but only the pictures get them; detach it. `cvvdp-calibrate` fits parameters"
        )
    if isinstance(value, list | tuple):
        return [plain(name, item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value
