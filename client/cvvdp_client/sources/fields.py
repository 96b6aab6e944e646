"""HEVC codes interlaced video as one picture for each field. This weaves each two into a frame."""

from dataclasses import replace

import numpy as np

from cvvdp_client.errors import InputError
from cvvdp_client.sources.facts import Opened, Pictures


def woven(fields: Opened, top_first: bool) -> Opened:
    facts = fields.facts

    def frames(pictures: Pictures, start: int) -> Pictures:
        for index, first in enumerate(pictures, start):
            if not (second := next(pictures, None)):
                raise InputError(f"{facts.name} is cut off at frame {index}: it has only one field")
            top, bottom = (first, second) if top_first else (second, first)
            rows = (np.stack(pair, 1) for pair in zip(top.planes, bottom.planes, strict=True))
            yield first._replace(planes=tuple(plane.reshape(-1, plane.shape[2]) for plane in rows), frame=None)

    def seek(start: int, reached: int) -> Pictures | None:
        pictures = fields.seek(2 * start, 2 * reached)
        return frames(pictures, start) if pictures else None

    whole = replace(
        facts,
        coding=replace(facts.coding, height=2 * facts.coding.height),
        crop=facts.crop and facts.crop._replace(height=2 * facts.crop.height, top=2 * facts.crop.top),
        rate=facts.rate and facts.rate / 2,
        field_order="tff" if top_first else "bff",
        times=facts.times[::2],
        count=facts.count and -(-facts.count // 2),
    )
    last_field = fields.last_keyframe
    return Opened(
        whole, frames(fields.pictures, 0), seek, fields.coded_bytes, last_field and (lambda n: last_field(2 * n) // 2)
    )
