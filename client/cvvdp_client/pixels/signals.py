"""A frame's signal in numpy, for the few steps that need it before an engine does."""

import numpy as np

from cvvdp_core.coding import Coding, Decoding, Frame
from cvvdp_core.resize import apply_table, resize_table


def full_chroma(frame: Frame, coding: Coding) -> list[np.ndarray]:
    """The legal code values as float32, with chroma enlarged to the size of luma as the metric does it."""
    codes, (top, left) = coding.decoding(coding.height, coding.width).codes, coding.phase
    planes = [
        plane.astype(np.float32).clip(low, high) for plane, (low, high, _) in zip(frame, codes.T.tolist(), strict=True)
    ]
    for index in (1, 2):
        for axis, (size, step) in enumerate(zip(coding.chroma_shape, coding.step, strict=True)):
            if step > 1:
                planes[index] = apply_table(planes[index], axis, *resize_table(size, size * step, "bilinear"))
        planes[index] = planes[index][top : top + coding.height, left : left + coding.width]
    return planes


def signal(frame: Frame, coding: Coding) -> np.ndarray:
    """R′G′B′ [height, width, 3] as the metric decodes it, before clipping."""
    decoding = coding.decoding(coding.height, coding.width)
    centred = np.stack(full_chroma(frame, coding), 2) - decoding.codes[2].astype(np.float32)
    return centred @ decoding.to_rgb.T.astype(np.float32)


def resized_signal(frame: Frame, coding: Coding, decoding: Decoding) -> np.ndarray:
    """The signal at the size of the comparison. That of integer codes is clipped to 0…1."""
    picture = signal(frame, coding)
    if picture.shape[:2] != (decoding.row_index.shape[1], decoding.column_index.shape[1]):
        picture = apply_table(picture, 1, decoding.column_index, decoding.column_weight)
        picture = apply_table(picture, 0, decoding.row_index, decoding.row_weight)
    return picture.clip(0, 1, out=picture) if coding.bits else picture
