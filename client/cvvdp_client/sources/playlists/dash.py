"""DASH manifests (ISO/IEC 23009-1) of one period."""

import math
import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import islice
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from cvvdp_client.errors import InputError
from cvvdp_client.sources.playlists.parts import MOST_SEGMENTS, Segment, Track, Variant, encrypted, referred, too_many

_DURATION = re.compile(r"P(?:0Y)?(?:0M)?(?:([0-9]+)D)?(?:T(?:([0-9]+)H)?(?:([0-9]+)M)?(?:([0-9.]+)S)?)?")
_ROUNDING = Fraction(1, 10)  # seconds, by which a stated duration may be off


class _WithoutEntities(ElementTree.TreeBuilder):
    def doctype(self, *_: object) -> None:
        raise ValueError("it has a DOCTYPE")


def _seconds(text: str | None) -> Fraction | None:
    if text is None:
        return None
    if not (match := _DURATION.fullmatch(text.strip())):
        raise ValueError(f"{text[:40]!r} is no duration")
    parts = zip(match.groups(), (86400, 3600, 60, 1), strict=True)
    return sum((Fraction(part or 0) * unit for part, unit in parts), Fraction(0))


def variants(name: str, content: bytes) -> list[Variant]:
    root = ElementTree.fromstring(content.lstrip(), ElementTree.XMLParser(target=_WithoutEntities()))
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if len(periods := root.findall("Period")) != 1:
        raise InputError(f"{name} has {len(periods)} periods, and only a manifest of one can be scored")
    found = []
    for group in periods[0].findall("AdaptationSet"):
        is_for_trick_play = any(
            "trickmode" in each.get("schemeIdUri", "") for each in group.findall("EssentialProperty")
        )
        for own in () if is_for_trick_play else group.findall("Representation"):
            stated = group.attrib | own.attrib
            if (stated.get("contentType") or stated.get("mimeType", "video" * ("width" in stated))).startswith("video"):
                size = f"{stated['width']}x{stated['height']}" if {"width", "height"} <= stated.keys() else ""
                track = partial(_track, name, [root, periods[0], group, own])
                found.append(Variant(track, size, int(own.get("bandwidth", 0)), own.get("id", "")))
    return found


def _span(text: str | None) -> tuple[int, int] | None:
    if not text:
        return None
    first, last = map(int, text.split("-"))
    return first, last + 1 - first


def _filled(template: str, values: dict[str, object]) -> str:
    def value(match: re.Match[str]) -> str:
        return str(values[match[1]]).zfill(int(match[2] or 0)) if match[1] else "$"

    return re.sub(r"\$(?:([A-Za-z]+)(?:%0?([0-9]{0,2})d)?)?\$", value, template)


def _times(timeline: Element, end: Fraction | None) -> Iterator[tuple[int, int]]:
    """Each segment's start and length, in ticks."""
    time, entries = 0, timeline.findall("S")
    for entry, following in zip(entries, [*entries[1:], None], strict=False):
        time, length, repeats = int(entry.get("t", time)), int(entry.attrib["d"]), int(entry.get("r", 0))
        if repeats < 0:
            if (until := end if following is None else int(following.attrib["t"])) is None:
                raise ValueError("a timeline repeats without an end")
            repeats = math.ceil((until - time) / length) - 1
        for _ in range(repeats + 1):
            yield time, length
            time += length


def _track(name: str, levels: list[Element]) -> Track:
    """`levels` lead from the root to the representation. Each inherits from those before it."""
    (root, period, group, own), base = levels, name
    for element in (*group.findall("ContentProtection"), *own.findall("ContentProtection")):
        raise encrypted(name, element.get("value", "ContentProtection"))
    for level in levels:
        if text := level.findtext("BaseURL", "").strip():
            base = referred(base, text)
    has_end = root.get("type") != "dynamic"
    lists = [each for level in levels for each in level if each.tag in ("SegmentTemplate", "SegmentList")]
    if not lists:  # one file, which has its own index
        if base == name:
            raise ValueError("a representation has no segments")
        return Track([Segment(base)], has_end)
    stated = {key: value for each in lists for key, value in each.attrib.items()}
    inner = {child.tag: child for each in lists for child in each}
    values: dict[str, object] = {"RepresentationID": own.get("id"), "Bandwidth": own.get("bandwidth")}
    segments = []
    if "initialization" in stated:
        segments.append(Segment(referred(base, _filled(stated["initialization"], values))))
    elif (start := inner.get("Initialization")) is not None:
        source = start.get("sourceURL")
        segments.append(Segment(referred(base, source) if source else base, _span(start.get("range"))))

    scale, offset = int(stated.get("timescale", 1)), int(stated.get("presentationTimeOffset", 0))
    total = _seconds(period.get("duration"))
    if total is None and (whole := _seconds(root.get("mediaPresentationDuration"))):
        total = whole - (_seconds(period.get("start")) or 0)
    listed, number = lists[-1].findall("SegmentURL"), int(stated.get("startNumber", 1))
    if (timeline := inner.get("SegmentTimeline")) is not None:
        times = list(islice(_times(timeline, total and offset + (total - _ROUNDING) * scale), MOST_SEGMENTS + 1))
    else:  # the duration is only nominal
        length = int(stated.get("duration", 1))
        if listed or "endNumber" in stated:
            count = len(listed) or int(stated["endNumber"]) - number + 1
        elif total and "duration" in stated:
            count = math.ceil(total * scale / length)
        else:
            raise InputError(f"{name} has no end and no timeline, so it does not say which segments exist")
        times = [(offset + index * length, length) for index in range(min(count, MOST_SEGMENTS + 1))]
    if listed and len(listed) != len(times):
        raise ValueError(f"it lists {len(listed)} segments, and its timeline has {len(times)}")
    if len(times) > MOST_SEGMENTS:
        raise too_many(name)
    for index, (time, length) in enumerate(times):
        if listed:
            uri, span = listed[index].get("media"), _span(listed[index].get("mediaRange"))
        else:
            uri, span = _filled(stated["media"], values | {"Number": number + index, "Time": time}), None
        seconds = length / scale
        beyond = max((time + length - offset) / scale - total, 0) if total else 0  # the period may end within it
        slack = seconds if timeline is None else float(beyond and beyond + _ROUNDING)
        segments.append(Segment(referred(base, uri) if uri else base, span, seconds, slack))
    return Track(segments, has_end)
