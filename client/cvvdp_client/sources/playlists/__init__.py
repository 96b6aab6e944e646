"""HLS and DASH. A playlist's segments are accounted for, and joined into the bytes of one file."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from xml.etree.ElementTree import ParseError

from cvvdp_client.errors import InputError
from cvvdp_client.sources.joined import Blob, Joined, Piece, read_exactly, side_by_side
from cvvdp_client.sources.location import Location, blob_of
from cvvdp_client.sources.playlists import dash
from cvvdp_client.sources.playlists.parts import MOST_VARIANTS, Segment, Variant
from cvvdp_client.sources.remote import Fetcher, Remote
from cvvdp_client.system.addresses import Address, split_variant, with_variant, without_secrets
from cvvdp_core.errors import Warn

HEAD_BYTES = 2**10  # that tell a playlist
_SUFFIXES = (".m3u8", ".m3u", ".mpd")
_MEGABYTES = 20
_HLS = re.compile(rb"(\xef\xbb\xbf)?\s*#EXTM3U")
_DASH = re.compile(rb"(\xef\xbb\xbf)?\s*(?=<)(.*<)?<?(\w+:)?MPD[\s>]", re.DOTALL)
_TS_PACKET = 188


def has_suffix(name: str) -> bool:
    return PurePosixPath(split_variant(name)[0]).suffix.lower() in _SUFFIXES


def is_playlist(name: str, head: bytes) -> bool:
    return bool(_HLS.match(head) or _DASH.match(head)) or (has_suffix(name) and head.lstrip().startswith(b"<"))


@contextmanager
def _parsing(name: str) -> Iterator[None]:
    try:
        yield
        return
    except InputError:
        raise
    except KeyError as error:
        problem = f"it lacks {error}"
    except (ValueError, TypeError, ArithmeticError, LookupError, ParseError, OSError) as error:
        problem = without_secrets(str(error)).partition("?")[0]
    raise InputError(f"{name} is not a playlist that can be read, or is damaged: {problem}")


def _read(name: str, fetcher: Fetcher) -> tuple[str, bytes]:
    """Its URIs count from where a redirect has led."""
    if (blob := blob_of(name, fetcher)).size > _MEGABYTES * 10**6:
        raise InputError(f"{name} is larger than the limit of {_MEGABYTES} MB for a playlist")
    return Address.of(blob.final_url) if isinstance(blob, Remote) else name, read_exactly(blob, 0, blob.size)


def _variants(name: str, fetcher: Fetcher) -> dict[str, Variant]:
    """By their labels. A playlist of segments has one, with an empty label."""
    from cvvdp_client.sources.playlists import hls

    base, content = _read(name, fetcher)
    with _parsing(name):
        is_hls = _HLS.match(content) or PurePosixPath(name).suffix.lower().startswith(".m3u")
        found = hls.variants(base, content, lambda own: _read(own, fetcher)) if is_hls else dash.variants(base, content)
    if not 0 < len(found) <= MOST_VARIANTS:
        raise InputError(f"{name} has {len(found)} variants with video; it must have from 1 to {MOST_VARIANTS}")
    labelled, seen = {}, Counter[str]()
    for variant in found:
        label = "@".join(filter(None, (variant.size, str(variant.bandwidth or "")))) or variant.own_name
        seen[label] += 1
        labelled[label if seen[label] == 1 else f"{label}-{seen[label]}"] = variant
    return labelled


def _chosen(name: str, variants: dict[str, Variant], wanted: str | None) -> str:
    fitting = list(variants)
    if wanted is not None:
        ways = (
            [label for index, label in enumerate(variants) if wanted in (label, str(index))],
            [
                label
                for label, (_, size, bandwidth, own_name) in variants.items()
                if wanted in (size, f"{size.partition('x')[2]}p", str(bandwidth), own_name)
            ],
        )
        fitting = ways[0] or ways[1]
    if len(fitting) != 1:
        known = ", ".join(f"{index} {label}" for index, label in enumerate(variants))
        problem = (
            "several variants" if wanted is None else f"{'several variants' if fitting else 'no variant'} {wanted!r}"
        )
        raise InputError(f"{name} has {problem}; --stream picks one of {known}")
    return fitting[0]


def rungs(name: str, wanted: str | None, retry_for: float | None) -> dict[str, Variant]:
    """The variants of a master playlist by their names, or the one that is wanted. Anything else has none."""
    may_be_one = has_suffix(name) or (isinstance(name, Address) and not PurePosixPath(name).suffix)
    if may_be_one and split_variant(name)[1] is None:
        fetcher = Fetcher(retry_for)
        with suppress(InputError):  # scoring it will say what is wrong
            try:
                is_one = is_playlist(name, blob_of(name, fetcher).read(0, HEAD_BYTES))
                variants = _variants(name, fetcher) if is_one else {}
            finally:
                fetcher.close()
            labels = list(variants) if wanted is None or not variants else [_chosen(name, variants, wanted)]
            return {with_variant(name, label): variants[label] for label in labels if label}
    return {}


def joined(name: str, wanted: str | None, fetcher: Fetcher, warn: Warn) -> tuple[Location, str]:
    """The segments of the variant that the name or `wanted` picks, and its label."""
    playlist, label = split_variant(name)
    variants = _variants(playlist, fetcher)
    label = "" if "" in variants and label is None else _chosen(playlist, variants, label or wanted)
    name = with_variant(playlist, label) if label else playlist
    with _parsing(playlist):
        segments, has_end = variants[label].track()
    if not segments:
        raise InputError(f"{name} has no segments")
    if not has_end:
        warn(f"{name} has no end, as if it were live or unfinished; it is scored as far as it goes")
    is_remote, names = isinstance(playlist, Address), list(dict.fromkeys(segment.name for segment in segments))
    try:
        blobs = dict(zip(names, side_by_side(lambda own: blob_of(own, fetcher), names, is_remote), strict=True))
        pieces = side_by_side(lambda segment: _whole(blobs[segment.name], segment), segments, is_remote)
    except InputError as error:
        raise InputError(f"a segment of {name} is missing or short: {error}") from None
    starts = [index for index, segment in enumerate(segments) if not segment.seconds]
    if starts[1:] and len({read_exactly(*pieces[index]) for index in starts}) > 1:
        raise InputError(f"{name} changes its initialisation segment, so its parts have to be scored one by one")
    kept = [index for index, segment in enumerate(segments) if segment.seconds or index == starts[0]]
    return Location(name, None, Joined(name, [pieces[i] for i in kept]), tuple(segments[i] for i in kept)), label


def _whole(blob: Blob, segment: Segment) -> Piece:
    """Checks as much as the segment's size and its boxes can show."""
    start, size = segment.span or (0, blob.size)
    if start < 0 or size <= 0 or start + size > blob.size:
        raise InputError(f"{blob.name} has {blob.size} bytes, and lacks bytes {start} to {start + size - 1}")
    head, end, kind = read_exactly(blob, start, 16), 0, b""
    if head[4:8].isalpha() and head[4:8].islower() and head[:1] != b"G":
        while end + 8 <= size and (end == 0 or (head := read_exactly(blob, start + end, 16))):
            length, kind = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4]), head[4:8]
            end += length if length >= 8 else size - end
            if segment.span or not segment.seconds:  # its size is given, or it is a whole film
                end = max(end, size)
        is_whole = end == size and not (segment.seconds and not segment.span and kind in (b"styp", b"sidx", b"moof"))
    else:
        is_whole = head[:1] != b"G" or size % _TS_PACKET == 0
    if not is_whole:
        raise InputError(f"{blob.name} is cut off after {size} bytes")
    return Piece(blob, start, size)
