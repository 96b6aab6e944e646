"""The items of a HEIF file (ISO/IEC 23008-12), which HEIC and AVIF both are: their data, properties and links."""

import io
from collections import defaultdict
from dataclasses import dataclass, field

from cvvdp_client.sources import boxes


class _Fields:
    """Reads the numbers in a box that starts with a version and flags."""

    def __init__(self, content: bytes) -> None:
        self._file = io.BytesIO(content)
        self.version, self.flags = self.number(1), self.number(3)

    def number(self, size: int) -> int:
        if len(data := self._file.read(size)) < size:
            raise ValueError("a box ends early")
        return int.from_bytes(data)


@dataclass
class Item:
    kind: bytes = b""
    pieces: list[memoryview] = field(default_factory=list)
    properties: list[tuple[bytes, bytes]] = field(default_factory=list)  # in the order in which they apply
    essential: set[bytes] = field(default_factory=set)  # the properties without which it must not be shown
    links: dict[bytes, list[int]] = field(default_factory=dict)
    complete: bool = True

    def get(self, kind: bytes, start: bytes = b"") -> bytes | None:
        """The first property of this kind that starts so."""
        return next((content for each, content in self.properties if each == kind and content.startswith(start)), None)

    def data(self) -> bytes:
        if not self.complete or not self.pieces:
            raise ValueError("the data of an image are missing")
        return b"".join(self.pieces)


def _locate(items: dict[int, Item], table: _Fields, sources: tuple[bytes, bytes]) -> None:
    sizes = table.number(2)
    offset_size, length_size, base_size = sizes >> 12, sizes >> 8 & 15, sizes >> 4 & 15
    index_size, wide = sizes & 15 if table.version else 0, 4 if table.version == 2 else 2
    for _ in range(table.number(wide)):
        item = items[table.number(wide)]
        method = table.number(2) & 15 if table.version else 0
        elsewhere, base, count = table.number(2), table.number(base_size), table.number(2)
        source = memoryview(sources[method] if method < 2 and not elsewhere else b"")
        for _ in range(count if offset_size + length_size else min(count, 1)):
            table.number(index_size)
            start, length = base + table.number(offset_size), table.number(length_size)
            item.pieces.append(source[start : start + length if length else None])
            item.complete &= start + length <= len(source)
        item.complete &= sum(map(len, item.pieces)) <= len(source)


def _associate(items: dict[int, Item], table: _Fields, properties: list[tuple[bytes, bytes]]) -> None:
    size = 2 if table.flags & 1 else 1
    for _ in range(table.number(4)):
        item = items[table.number(4 if table.version else 2)]
        for _ in range(table.number(1)):
            essential, index = divmod(table.number(size), 2 ** (8 * size - 1))
            if index:
                item.properties.append(properties[index - 1])
                item.essential |= {properties[index - 1][0]} if essential else set()


def read_items(data: bytes) -> tuple[dict[int, Item], int]:
    """The items by their ids, and the id of the primary one."""
    if not (spans := list(boxes.find(data, b"meta"))):
        raise ValueError("it has no list of images")
    meta = data[spans[0][0] + 4 : spans[0][1]]

    def contents(path: bytes) -> list[bytes]:
        return [meta[start:end] for start, end in boxes.find(meta, path)]

    items: dict[int, Item] = defaultdict(Item)
    for table in contents(b"iinf"):
        for start, end in boxes.find(table, b"infe", 8 if table[0] else 6):
            entry = _Fields(table[start:end])
            if entry.version >= 2:
                item = items[entry.number(4 if entry.version > 2 else 2)]
                item.kind = entry.number(6).to_bytes(6)[2:]
    for table in contents(b"iloc"):
        _locate(items, _Fields(table), (data, b"".join(contents(b"idat"))))
    listed = b"".join(contents(b"iprp/ipco"))
    properties = [(kind, listed[start:end]) for kind, start, end in boxes.walk(listed)]
    for table in contents(b"iprp/ipma"):
        _associate(items, _Fields(table), properties)
    for table in contents(b"iref"):
        wide = 4 if table[0] else 2
        for kind, start, end in boxes.walk(table, 4):
            link = _Fields(table[:4] + table[start:end])
            targets = items[link.number(wide)].links.setdefault(kind, [])
            targets += [link.number(wide) for _ in range(link.number(2))]
    primary = _Fields(b"".join(contents(b"pitm")))
    return items, primary.number(4 if primary.version else 2)
