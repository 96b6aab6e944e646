"""HLS playlists (RFC 8216)."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import m3u8

from cvvdp_client.errors import InputError
from cvvdp_client.sources.playlists.parts import MOST_SEGMENTS, Segment, Track, Variant, encrypted, referred, too_many

Read = Callable[[str], tuple[str, bytes]]  # from a playlist's name to where it was found, and its content
_NOT_VIDEO = re.compile(r"(mp4a|ac-[34]|ec-3|opus|flac|alac|mha|mhm|dts|stpp|wvtt)", re.IGNORECASE)


def _parse(name: str, content: bytes) -> dict[str, Any]:
    text = content.decode("utf-8-sig", "surrogateescape").lstrip()
    if not text.startswith("#EXTM3U"):
        raise InputError(f"{name} is not an HLS playlist: it does not start with #EXTM3U")
    playlist: dict[str, Any] = m3u8.parse(text)
    uris = sum(bool(line.strip()) and not line.lstrip().startswith("#") for line in text.splitlines())
    listed = [*playlist["playlists"], *playlist["segments"]]
    tags = len(re.findall(r"^\s*#EXT(?:INF|-X-STREAM-INF):", text, re.MULTILINE))
    if not uris == tags == len(listed):
        raise InputError(f"{name} is damaged: it has {uris} URIs, and {tags} tags #EXTINF or #EXT-X-STREAM-INF")
    return playlist


def variants(name: str, content: bytes, read: Read) -> list[Variant]:
    playlist, found = _parse(name, content), dict[str, Variant]()
    if not playlist["is_variant"]:
        return [Variant(partial(_track, name, playlist))]

    def track(own: str) -> Track:
        own, text = read(own)
        if (inner := _parse(own, text))["is_variant"]:
            raise InputError(f"{name} names another master playlist, {own}, which is beyond the limit on nesting")
        return _track(own, inner)

    for entry in playlist["playlists"]:
        stated = entry["stream_info"]
        codecs = stated.get("codecs", "video").split(",")
        if stated.get("resolution") or not all(_NOT_VIDEO.match(codec.strip()) for codec in codecs):
            own, size = referred(name, entry["uri"]), stated.get("resolution", "").strip('"')
            variant = Variant(partial(track, own), size, stated.get("bandwidth", 0), PurePosixPath(own).name)
            found.setdefault(own, variant)  # the same video may be listed once for each kind of sound
    return list(found.values())


def _span(text: str | None, follows: Segment | None) -> tuple[int, int] | None:
    if not text:
        return None
    size, _, start = text.strip('"').partition("@")
    return int(start) if start else sum(follows.span) if follows and follows.span else 0, int(size)


def _track(name: str, playlist: dict[str, Any]) -> Track:
    if playlist["is_i_frames_only"]:
        raise InputError(f"{name} lists only keyframes (#EXT-X-I-FRAMES-ONLY)")
    for key in playlist["keys"]:
        if key and key.get("method") != "NONE":
            raise encrypted(name, str(key.get("method")))
    if len(playlist["segments"]) > MOST_SEGMENTS:
        raise too_many(name)
    segments: list[Segment] = []
    start, slack = None, 0 if (playlist.get("version") or 3) >= 3 else 1  # before that, durations were whole seconds
    for entry in playlist["segments"]:
        own, last = referred(name, entry["uri"]), segments[-1] if segments else None
        if entry.get("gap_tag"):
            raise InputError(f"{name} lacks its segment {own}, which it marks as a gap")
        if (section := entry.get("init_section")) and section != start:
            segments.append(Segment(referred(name, section["uri"]), _span(section.get("byterange"), None)))
            start = section
        span = _span(entry.get("byterange"), last)
        segments.append(Segment(own, span, max(entry["duration"], 1e-9), slack, entry["discontinuity"]))
    return Track(segments, playlist["is_endlist"] or playlist["playlist_type"] == "vod")
