"""What a comparison gives: the score, how it was reached, and where the error lies."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvvdp_client._version import __version__
from cvvdp_client.scoring.breakdown import Breakdown, finite
from cvvdp_core.calibration import CHANNELS, DEFAULT, METRIC_VERSION, Calibration
from cvvdp_core.display import Display
from cvvdp_core.fast import is_left_out

SCHEMA = 1
REVISION = 3  # raise it when a release corrects a score, so that cached ones are not reused
_PERCENTILES = (1, 5, 10)


class Moment(NamedTuple):
    """A stretch of a clip, and the JOD of its frames pooled alone."""

    frame: int
    time: float  # seconds from the title's start
    frames: int
    jod: float


class Estimate(NamedTuple):
    """The 95% interval of a JOD that is estimated, and the number of windows that it comes from."""

    low: float
    high: float
    windows: int


def viewing_conditions(display: Display) -> dict[str, Any]:
    """Every number of a display that reaches the score."""
    return {
        "pixels_per_degree": display.pixels_per_degree,
        "peak": display.peak,
        "black": display.black,
        "reflected": display.reflected,
        "ambient": display.ambient,
        "exposure": display.exposure,
        "eotf": display.space.eotf,
        "rgb_to_xyz": [list(row) for row in display.space.rgb_to_xyz],
    }


def report_line(viewing: dict[str, Any], display: str, calibration: Calibration) -> str:
    v, identity = viewing, calibration.identity()
    refitted = "" if identity == DEFAULT.identity() else f" with custom parameters {identity[:8]}"
    return (
        f"ColorVideoVDP v{METRIC_VERSION}{refitted}, {v['pixels_per_degree']:.4g} [pix/deg], "
        f"Lpeak={v['peak']:.5g}, Lblack={v['black']:.4g}, Lrefl={v['reflected']:.4g} [cd/m^2], ({display})"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Made by `score`. `features` is [channel, frame, band], with three channels for an image and four for video."""

    jod: float
    first_frame: int = 0  # of a part, in the title
    frames: int
    fps: float | None
    width: int
    height: int
    test: str
    ref: str
    display: str
    engine: str
    device: str
    shift: int
    warnings: tuple[str, ...]
    features: np.ndarray = field(repr=False)
    frequencies: np.ndarray = field(repr=False)
    viewing: dict[str, Any] = field(repr=False)
    inputs: dict[str, dict[str, Any]] = field(repr=False)
    heatmap: np.ndarray | None = field(default=None, repr=False)
    metrics: dict[str, float] = field(default_factory=dict)
    estimate: Estimate | None = None  # if it is set, `jod` is an estimate, and all else is of the sampled frames
    fast: bool = False  # if it is set, the features that `left_out` marks are 0
    _breakdown: Breakdown = field(repr=False)
    _part: Any = field(default=None, repr=False)  # from which it was pooled, for `join`

    @property
    def report_line(self) -> str:
        """What the metric's authors ask to be quoted with a score."""
        line = report_line(self.viewing, self.display, self._breakdown.calibration) + ", fast" * self.fast
        return f"{line}, estimated from {self.estimate.windows} windows" if self.estimate else line

    @property
    def shots(self) -> list[Moment]:
        """In their order, if `shots` was asked for."""
        return [Moment(frame, frame / (self.fps or 1), frames, jod) for frame, frames, jod in self._breakdown.shots()]

    def left_out(self) -> np.ndarray:
        """Whether the fast mode has left each of `features` out."""
        return is_left_out(self.features) & self.fast

    def left_out_counts(self) -> list[dict[str, Any]]:
        """Each `channel` and `band` that has been left out, with the number of `frames`."""
        counts = self.left_out().sum(1)
        return [{"channel": CHANNELS[c], "band": int(b), "frames": int(counts[c, b])} for c, b in np.argwhere(counts)]

    def frame_jods(self) -> np.ndarray:
        """A diagnostic: each frame's error on the JOD scale. It is not calibrated, and `jod` is not its mean."""
        return self._breakdown.window_jods(1)

    def frame_jod_percentiles(self) -> dict[str, float]:
        """A diagnostic: the values below which 1, 5 and 10% of `frame_jods` lie, as `p1`, `p5` and `p10`."""
        values = np.percentile(self.frame_jods(), _PERCENTILES).tolist()
        return {f"p{share}": value for share, value in zip(_PERCENTILES, values, strict=True)}

    def worst_moments(self, count: int = 3, seconds: float = 1.0) -> list[Moment]:
        """The worst stretches of that length (at least a frame, at most the clip) that do not overlap, worst first.

        An estimate has only single frames to give.
        """
        frames = 1 if self.estimate else min(max(round(seconds * (self.fps or 0)), 1), self.frames)
        jods = self._breakdown.window_jods(frames)
        moments: list[Moment] = []
        while len(moments) < count and np.isfinite(jods[first := int(jods.argmin())]):
            frame = int(self._breakdown.numbers(first))
            moments.append(Moment(frame, frame / (self.fps or 1), frames, float(jods[first])))
            jods[max(first - frames + 1, 0) : first + frames] = np.inf
        return moments

    def channel_shares(self) -> dict[str, float]:
        """Each channel's share of the error; all 0 if there is none."""
        return dict(zip(CHANNELS, self._breakdown.shares().sum(1).tolist(), strict=False))

    def band_shares(self) -> list[float]:
        """Each band's share of the error, in the order of `frequencies`."""
        return list(self._breakdown.shares().sum(0).tolist())

    def to_dict(self) -> dict[str, Any]:
        """What `score --json` prints."""
        names = ("jod", "frames", "fps", "width", "height", "test", "ref", "display", "engine", "device", "shift")
        return {
            "schema": SCHEMA,
            **{name: getattr(self, name) for name in names},
            "first_frame": self.first_frame,
            "warnings": list(self.warnings),
            "inputs": self.inputs,
            "viewing": self.viewing,
            "worst_second": None if self.estimate else self.worst_moments(1)[0]._asdict(),
            **({"shots": [shot._asdict() for shot in shots]} if (shots := self.shots) else {}),
            **({"estimate": self.estimate._asdict()} if self.estimate else {}),
            "fast": self.fast,
            **({"left_out": self.left_out_counts()} if self.fast else {}),
            "channel_shares": self.channel_shares(),
            "diagnostic": {"frame_jod_percentiles": self.frame_jod_percentiles()},
            "metrics": {name: finite(value) for name, value in self.metrics.items()},
            "report_line": self.report_line,
            "metric_version": METRIC_VERSION,
            "calibration": self._breakdown.calibration.identity(),
            "client_version": __version__,
        }
