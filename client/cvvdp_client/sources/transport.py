"""Tells the joins in an MPEG transport stream from lost packets. FFmpeg reports both as damage."""

import sys

import numpy as np

from cvvdp_client.sources.location import Location

_BLOCK = 2**15  # packets that are read at once
_SYNC = 0x47


def joins(location: Location, pid: int, first: int = 0, stop: int = sys.maxsize) -> list[int]:
    """Where segments were joined, in bytes. There are none if any break in the packets' counter is a loss.

    At a join, the new segment starts a picture, and either the old one ended with a padded packet or the counter
    starts afresh.
    """
    found: list[int] = []
    with location.open() as file:
        file.seek(first)
        start = file.read(1024)
        layouts = ((188, 0), (192, 4), (204, 0))
        size, skip = next(((n, at) for n, at in layouts if set(start[at::n]) == {_SYNC}), layouts[0])
        file.seek(first)
        last = np.empty((0, 4), np.int64)
        while data := file.read(max(min(size * _BLOCK, stop - file.tell()), 0)):
            packets = np.frombuffer(data, np.uint8, len(data) // size * size).reshape(-1, size)[:, skip : skip + 6]
            sync, high, low, control, padding, flags = packets.T.astype(np.int64)
            if (sync != _SYNC).any() or (high & 0x80).any():
                return []
            position = file.tell() - len(data) + size * np.arange(len(packets))
            adapted = (control & 0x20) > 0
            padded = adapted & ((padding == 0) | (flags == 0) | (padding > 7))  # more than a clock reference
            ours = ((high & 0x1F) << 8 | low == pid) & ((control & 0x10) > 0)
            rows = np.concatenate([last, np.stack([position, control & 0xF, high & 0x40, padded], 1)[ours]])
            where, counter, starts, ends = rows.T
            for index in np.flatnonzero(np.diff(counter) % 16 != 1) + 1:
                if not (starts[index] and (ends[index - 1] or counter[index] == 0)):
                    return []
                found.append(int(where[index]))
            last = rows[-1:]
    return found
