"""How long a chunk is."""

_PIXELS_A_SECOND, _FRAME_SECONDS, _OPEN_SECONDS = 32e6, 5e-4, 4e-3  # on one core, roughly
_LEAST_FRAMES, _LEAST_SECONDS = 48, 1.0  # below which seeking and warming up weigh too much
_MOST_FRAMES, _MOST_SECONDS = 128, 30.0  # which is what a lost worker costs
_SLOWEST = 1.5  # times as long as the others may a worker take, and still end its chunk in time
_UNSEEKABLE_CHUNKS = 4  # each decodes all that comes before it, and decoding is a quarter of the work


def frame_seconds(pixels: int) -> float:
    return _FRAME_SECONDS + pixels / _PIXELS_A_SECOND


def chunk_seconds(frames: int, each: float) -> float:
    return _OPEN_SECONDS + frames * each


def least_frames(each: float) -> int:
    return max(_LEAST_FRAMES, round(_LEAST_SECONDS / each))


def chunk_frames(left: int, each: float, threads: int, is_last: bool) -> int:
    """Of the next chunk, when `left` frames of `each` seconds remain. Those of the last title shrink towards its end,
    so that all threads finish together.

    >>> [chunk_frames(left, 0.065, 128, True) for left in (172800, 50000, 5000, 60)]
    [462, 260, 48, 60]
    """
    least, most = least_frames(each), max(_MOST_FRAMES, round(_MOST_SECONDS / each))
    frames = min(max(int(left / (_SLOWEST * max(threads, 2))), least), most) if is_last else most
    return left if left < frames + least / 2 else frames


def unseekable_frames(frames: int) -> int:
    """The least that a chunk has, in a title of that many frames that cannot seek."""
    return -(-frames // _UNSEEKABLE_CHUNKS)
