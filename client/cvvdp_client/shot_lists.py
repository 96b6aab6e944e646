"""Reads where a reference's shots start: from Av1an's JSON, PySceneDetect's CSV, or a plain list."""

import json
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import Any

from cvvdp_client.system.texts import read_text
from cvvdp_client.times import parse_time
from cvvdp_core.documents import parse_json
from cvvdp_core.errors import InputError
from cvvdp_core.limits import whole_number

_MEGABYTES = 20
_LAST_FRAME = 10**12


@dataclass(frozen=True)
class ShotList:
    name: str
    frames: tuple[int, ...] = ()  # the cuts that are given as numbers of frames, from 0
    times: tuple[float, ...] = ()  # and those that are given in seconds
    length: int | None = None  # of the video that it was made from, if it says

    def cuts(self, rate: Fraction) -> list[int]:
        timed = (math.floor(Fraction(str(time)) * rate + Fraction(1, 2)) for time in self.times)
        return sorted({*self.frames, *timed} - {0})


def shot_list(flag: str, value: Any) -> ShotList | bool:
    """From a file's name, or from frames as integers and times as floats or text. True asks for detection."""
    if isinstance(value, ShotList | bool):
        return value
    if isinstance(value, str | os.PathLike):
        return read_shot_list(Path(value))
    if not isinstance(value, Iterable) or isinstance(value, bytes):
        raise InputError(f"{flag} must be True, a file, or a list of frame numbers or times, not {value!r}")
    return _of_values("the list of shots", list(value))


def _of_values(name: str, values: list[Any]) -> ShotList:
    frames = [whole_number(f"a cut in {name}", each, 0, _LAST_FRAME) for each in values if isinstance(each, Integral)]
    times = [parse_time(f"a cut in {name}", each) for each in values if not isinstance(each, Integral)]
    return ShotList(name, tuple(frames), tuple(times))


def read_shot_list(path: Path) -> ShotList:
    name, text = str(path), read_text(path, _MEGABYTES, lambda _: None).strip()
    if text.startswith("{"):
        return _of_av1an(name, parse_json(text.encode(), name))
    lines = [line for whole in text.splitlines() if (line := whole.partition("#")[0].strip())]
    if not lines:
        raise InputError(f"{name} lists no shots; for a title of one shot, write 0")
    for index, line in enumerate(lines):
        if "start frame" in (header := _cells(line.lower())):
            return _of_scene_detect(name, header, [_cells(row) for row in lines[index + 1 :]])
    return _of_words(name, lines)


def _cells(line: str) -> list[str]:
    return [cell.strip(' "') for cell in re.split("[;\t]" if re.search("[;\t]", line) else ",", line)]


def _of_av1an(name: str, content: dict[str, Any]) -> ShotList:
    """Its `split_scenes` are chunks for the encoder, which also cut long shots. Its first releases listed only cuts."""
    scenes = content.get("scenes")
    if not isinstance(scenes, list):
        raise InputError(f'{name} is not a scenes file of Av1an: it has no list of "scenes"')
    starts = [scene.get("start_frame") if isinstance(scene, dict) else scene for scene in scenes]
    frames = tuple(whole_number(f"a start_frame in {name}", start, 0, _LAST_FRAME) for start in starts)
    length = content.get("frames")
    return ShotList(name, frames, (), None if length is None else whole_number(f"frames in {name}", length, 1))


def _of_scene_detect(name: str, header: list[str], rows: list[list[str]]) -> ShotList:
    """PySceneDetect counts frames from 1, and did from 0 before version 0.6."""
    column, starts = header.index("start frame"), []
    for number, row in enumerate(filter(any, rows), 1):
        if len(row) != len(header) or not (start := re.fullmatch(r"([0-9]{1,12})(\.0+)?", row[column])):
            raise InputError(f"{name} is damaged: scene {number} lacks a column, or its Start Frame is no number")
        starts.append(int(start[1]))
    if not starts:
        raise InputError(f"{name} lists no scenes")
    return ShotList(name, tuple(frame - (0 not in starts) for frame in starts))


def _of_words(name: str, lines: list[str]) -> ShotList:
    """One on each line, or all on one. Whole numbers are frames, unless another number has a decimal point."""
    is_json = lines[0].startswith("[") and lines[-1].endswith("]")
    text = " ".join(lines)
    words = re.findall(r'[^][\s,;"]+', text) if is_json or not lines[1:] else [line.strip(',;" ') for line in lines]
    for word in words:
        if not re.fullmatch(r"[0-9]{1,12}(:[0-9]+){0,2}(\.[0-9]*)?s?", word):
            raise InputError(f"{name} has {json.dumps(word[:40])}, which is no frame number and no [[HH:]MM:]SS.mmm")
    in_seconds = any("." in word and ":" not in word and not word.endswith("s") for word in words)
    return _of_values(name, [int(w) if w.isdecimal() and not in_seconds else w.removesuffix("s") for w in words])
