"""The generated inputs whose scores are pinned. Whole numbers only, so they are the same on every machine."""

from typing import NamedTuple

import numpy as np


def _noise(shape, seed):
    """Hashed, in 0…65535."""
    x = (np.arange(int(np.prod(shape)), dtype=np.uint64) + np.uint64(seed * 7919 + 1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (x >> np.uint64(48)).astype(np.int64).reshape(shape)


def pictures(frames, height, width, bits=8, seed=0):
    """Test and reference [frame, height, width, 3]: moving ramps and edges, then noise, a tint and flicker."""
    f, y, x, c = np.ogrid[:frames, :height, :width, :3]
    ramps = np.abs(((x + 2 * f) * (700 + 300 * c) + y * (500 - 200 * c) + 9000 * seed) % 100000 - 50000)
    ref = ramps + 9000 * (((x + f) // 9 + y // 7) % 2) + _noise((1, height, width, 3), seed) // 16
    test = ref + (_noise(ref.shape, seed + 100) - 32768) // 20 + 700 * (c == 2) + 900 * (f % 4 < 2) * (x < width // 2)
    return [(side.clip(0, 65535) >> (16 - bits)).astype(np.uint8 if bits == 8 else np.uint16) for side in (test, ref)]


def write_y4m(path, video, fps=30, chroma="420", bits=8):
    """Takes the three channels as Y′, Cb and Cr, the last two drawn towards grey. Some codes are out of range."""
    down, across = {"420": (2, 2), "422": (1, 2), "444": (1, 1)}[chroma]
    tag = chroma + (f"p{bits}" if bits > 8 else "")
    with path.open("wb") as file:
        file.write(f"YUV4MPEG2 W{video.shape[2]} H{video.shape[1]} F{fps}:1 Ip A1:1 C{tag}\n".encode())
        for frame in video:
            colour = [frame[::down, ::across, index] // 2 + 2 ** (bits - 2) for index in (1, 2)]
            file.write(b"FRAME\n" + b"".join(plane.tobytes() for plane in (frame[..., 0], *colour)))
    return path


PANEL = {
    "name": "A small panel",
    "resolution": [70, 45],
    "pixels_per_degree": 21,
    "max_luminance": 350,
    "min_luminance": 0.4,
    "E_ambient": 80,
    "k_refl": 0.01,
    "colorspace": "Adobe RGB (1998)",
}
DISPLAYS = {"panel": PANEL, "dim": PANEL | {"colorspace": "BT.2020-PQ", "exposure": 0.5}}


class Case(NamedTuple):
    frames: int
    height: int
    width: int
    display: str = "standard_4k"
    fps: int | None = None
    bits: int = 8
    chroma: str | None = None  # as a Y′CbCr file; otherwise as RGB arrays
    options: tuple = ()  # as (name, value)
    test_fps: int | None = None
    linear: bool = False


CASES = {
    "image": Case(1, 48, 64),
    "smallest": Case(1, 4, 4),
    "unblurred": Case(1, 6, 31),
    "odd-by-even": Case(1, 67, 90, "standard_fhd"),
    "even-by-odd": Case(1, 54, 135, "standard_hmd"),
    "gamma": Case(1, 41, 43, "panel", bits=16),
    "exposure": Case(1, 40, 40, "dim", bits=16),
    "linear": Case(1, 40, 56, "standard_hdr_linear", bits=16, linear=True),
    "phone": Case(1, 40, 56, "iphone_12_pro"),
    "video": Case(12, 35, 52, fps=30),
    "symmetric": Case(11, 32, 33, fps=24, options=(("temp_padding", "symmetric"),)),
    "bouncing": Case(3, 32, 32, fps=60, options=(("temp_padding", "symmetric"),)),
    "slow": Case(5, 24, 24, fps=5),
    "pq": Case(5, 36, 48, "standard_hdr_pq", 50, 16),
    "hlg": Case(5, 36, 48, "standard_hdr_hlg", 25, 16),
    "yuv420": Case(6, 36, 50, "standard_fhd", 30, 8, "420"),
    "yuv422p10": Case(4, 34, 48, "standard_4k", 25, 10, "422"),
    "yuv444": Case(4, 30, 44, "standard_4k", 60, 8, "444"),
    "resampled": Case(6, 32, 48, "standard_fhd", 30, 8, "420", (("temp_resample", 166),), test_fps=20),
    **{
        f"{mode}-{name}": Case(3, *size, "panel", 30, 8, "420", (("full_screen_resize", mode),))
        for mode in ("bilinear", "bicubic", "nearest", "area")
        for name, size in (("up", (26, 40)), ("down", (104, 96)))
    },
}


def sources(case, folder):
    """Two arrays, or two Y4M files in `folder`."""
    test, ref = pictures(case.frames, case.height, case.width, case.bits)
    if case.linear:
        return [(side.astype(np.float32) / 1024) ** 2 for side in (test, ref)]
    if not case.chroma:
        return test, ref
    test_fps = case.test_fps or case.fps
    test = test[np.arange(case.frames * test_fps // case.fps) * case.fps // test_fps]
    return [
        write_y4m(folder / f"{name}.y4m", video, fps, case.chroma, case.bits)
        for name, video, fps in (("test", test, test_fps), ("ref", ref, case.fps))
    ]
