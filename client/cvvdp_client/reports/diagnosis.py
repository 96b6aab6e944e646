"""Where a pair's error lies, in words."""

from cvvdp_client.reports.text import timestamp
from cvvdp_client.result import Moment, Result
from cvvdp_client.scoring.breakdown import filter_delay


def diagnosis(result: Result) -> str:
    """One plain line on where the error lies."""
    shares = result.channel_shares()
    channel = max(shares, key=lambda name: shares[name])
    if result.jod > 10 - 5e-5:
        return "No visible difference in the windows." if result.estimate else "No visible difference."
    bands = result._breakdown.shares()[list(shares).index(channel)]
    band = int(bands.argmax())
    where = "in the base band" if band == len(bands) - 1 else f"near {result.frequencies[band]:.2g} cycles per degree"
    line = f"The {channel} channel holds {shares[channel]:.0%} of the error, most of all {where}"
    if result.fps is None:
        return f"{line}."
    frame = max(result.worst_moments(1, seconds=0)[0].frame - filter_delay(result.fps), result.first_frame)
    worst = "worst sampled" if result.estimate else "worst"
    return f"{line}; the {worst} frame is {frame}, at {timestamp(frame / result.fps)}."


def omissions(result: Result) -> str:
    """What the fast mode has left out. That is always of the finest band."""
    channels: dict[int, list[str]] = {}
    for each in result.left_out_counts():
        channels.setdefault(each["frames"], []).append(each["channel"])
    parts = (
        ("all channels" if len(names) == len(result.features) else " and ".join(names))
        + f" in {frames} of {result.frames} frames" * bool(result.fps)
        for frames, names in channels.items()
    )
    return f"of the finest band, {'; '.join(parts)}" if channels else "nothing"


def extent(result: Result, unit: str) -> str:
    """Of a video: what was scored of it."""
    windows = f" in {result.estimate.windows} windows" if result.estimate else ""
    return f"{result.frames} frames{windows} at {result.fps:.5g} {unit}{_from_frame(result)}"


def worst_shots(result: Result, count: int = 3) -> list[tuple[int, Moment]]:
    """With their places among the shots, worst first."""
    return sorted(enumerate(result.shots), key=lambda each: each[1].jod)[:count]


def shot_text(index: int, shot: Moment) -> str:
    return f"shot {index} at {timestamp(shot.time)}, frames {shot.frame} to {shot.frame + shot.frames - 1}"


def _from_frame(result: Result) -> str:
    """Where a part starts, to follow its length."""
    first = result.first_frame
    return f", from frame {first} at {timestamp(first / result.fps)}" if first and result.fps else ""
