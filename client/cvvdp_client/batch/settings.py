"""The settings of a run. They are read once, and every score, key and check comes from this one value."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from cvvdp_client.batch.manifest import Row
from cvvdp_client.errors import InputError
from cvvdp_client.options import Options, per_side
from cvvdp_client.resolving.display import HDR_DISPLAYS, adjusted
from cvvdp_client.result import viewing_conditions
from cvvdp_client.scoring.opening import for_ladder
from cvvdp_core.config import Config
from cvvdp_core.display import Display
from cvvdp_core.errors import Warn
from cvvdp_core.presets import DEFAULT_DISPLAY

_BESIDE_THE_DISPLAY = ("reading", "arrays", "pairing", "part", "speed")
_ROWS_IN_HAND = 2048


class Settings:
    def __init__(self, options: Options, warn: Warn) -> None:
        if options.sample:
            raise InputError("an estimate can miss a brief fault, so a batch and its gate refuse --sample")
        self.config = Config(options.config_paths, warn)
        self._chosen = self.config.display(options.display) if isinstance(options.display, Mapping) else options.display
        self.options = replace(options, config_paths=self.config.paths)
        self.calibration = self.config.calibration().identity()
        self.flags = options.given("display", *_BESIDE_THE_DISPLAY)
        self.options_for = lru_cache(_ROWS_IN_HAND)(self._options_for)
        self._displays: dict[str | Display, dict[str, Any]] = {}
        for name in filter(None, (self._chosen, *(each for each in options.displays if isinstance(each, str)))):
            self.display(name)

    def _options_for(self, row: Row) -> Options:
        own = {
            name: value
            for name in ("display", "start", "duration", "shots")
            if (value := getattr(row, name)) is not None
        }
        own |= {"display": None} if self.options.displays else {}  # each run then names its own
        return for_ladder(replace(self.options, **own), row.test, row.ref)

    def streams(self, row: Row) -> list[str | None]:
        return per_side(self.options_for(row).stream)

    def reading(self, row: Row) -> dict[str, Any]:
        """The row's options that are not the display's."""
        return self.options_for(row).given(*_BESIDE_THE_DISPLAY)

    def display_names(self, own: str | None) -> list[str | Display]:
        """The displays that a row may be shown on. Where none is named, its content chooses."""
        chosen = own or self._chosen
        return [chosen] if chosen else [DEFAULT_DISPLAY, *HDR_DISPLAYS.values()]

    def display(self, name: str | Display) -> dict[str, Any]:
        """Every number of that display that reaches a score, with the flags applied."""
        if name not in self._displays:
            display = adjusted(self.config.display(name), self.options)
            self._displays[name] = {"size": [display.width, display.height], "viewing": viewing_conditions(display)}
        return self._displays[name]
