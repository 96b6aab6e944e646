"""The pairs with which an engine is checked."""

import numpy as np

PINNED_JOD = 9.402835845947266  # from cvvdp 0.5.7, on standard_fhd at 30 frames a second
HDR_SIZE = (160, 256)  # to which the HDR pair is resized. It spans several of a GPU's strips each way.
HDR_PIXELS_PER_DEGREE = 12.0  # so few that the finest bands count
PINNED_HDR_JOD = 9.238061904907227  # likewise, on standard_hdr_pq


def built_in_pair() -> tuple[np.ndarray, np.ndarray]:
    """Moving coloured texture, and the same with banding and flicker. Whole numbers only, so that it is exact."""
    frame, y, x, channel = np.ogrid[:6, :45, :62, :3]
    ref = 40 + ((x + 2 * frame) * (3 + channel) + y * y // 7 + 50 * channel) % 160
    return (ref // 12 * 12 + 3 * (frame % 2) + 4).astype(np.uint8), ref.astype(np.uint8)


def hdr_pair() -> tuple[list[tuple[np.ndarray, ...]], list[tuple[np.ndarray, ...]]]:
    """The planes of 10-bit 4:2:0 PQ: moving texture from black to 600 cd/m², and the same with banding and flicker."""
    frame, y, x = np.ogrid[:2, :90, :144]
    luma = 64 + 2 * y + ((x + 3 * frame) * 7 + y * y // 5) % 430
    chroma = [(472 + (x * step + y * (9 - step) + 4 * frame) % 80)[:, ::2, ::2] for step in (2, 5)]
    test = luma // 12 * 12 + 5 * frame + 4, *(plane // 4 * 4 + 1 for plane in chroma)
    test_frames, ref_frames = (
        list(zip(*(plane.astype(np.uint16) for plane in side), strict=True)) for side in (test, (luma, *chroma))
    )
    return test_frames, ref_frames
