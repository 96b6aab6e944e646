"""A Job: all that has been decided about a comparison, as plain data."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from cvvdp_client.pixels.colours import Colour
from cvvdp_client.pixels.geometry import Window
from cvvdp_client.shot_lists import ShotList
from cvvdp_client.sources.facts import Facts
from cvvdp_client.sources.rates import same_rate
from cvvdp_core.calibration import Calibration
from cvvdp_core.coding import Coding
from cvvdp_core.display import Display
from cvvdp_core.plan import Plan, make_plan


@dataclass(frozen=True)
class Side:
    """How one source's pictures become the frames that are scored, in the order of these fields."""

    facts: Facts
    selection: tuple[int, int | None, int]  # start, stop and step, among the source's frames or the resampled ones
    stored: Coding  # with the range and the matrix that are decided
    background: str
    stated_crop: Window | None
    crop: Window | None  # of the upright picture
    colour: Colour
    rate: Fraction | None  # by which its timestamps are judged
    assumed_matrix: bool
    assumed_range: bool
    conversion: tuple[Colour, Colour] | None = None  # from and to
    scaled: tuple[int, int, str] | None = None  # height, width and mode, if its frames do not all have one size
    inherited: str | None = None  # what it takes from the other side that changes its codes' meaning

    @property
    def name(self) -> str:
        return self.facts.name

    @property
    def opaque(self) -> Coding:
        stored = self.stored
        return Coding(stored.height, stored.width, stored.bits) if self.facts.blends_in_rgb else stored

    @property
    def upright(self) -> Coding:
        return self.facts.orientation.coding(self.stated_crop.coding(self.opaque) if self.stated_crop else self.opaque)

    @property
    def cropped(self) -> Coding:
        return self.crop.coding(self.upright) if self.crop else self.upright

    @property
    def coding(self) -> Coding:
        """Of the frames that are scored."""
        if self.scaled:
            return Coding(*self.scaled[:2])
        return Coding(self.cropped.height, self.cropped.width) if self.conversion else self.cropped

    @property
    def size(self) -> str:
        return f"{self.coding.width}x{self.coding.height}"

    @property
    def aspect(self) -> Fraction:
        return self.facts.aspect ** (-1 if self.facts.orientation.transpose else 1)

    def interpretation(self) -> dict[str, Any]:
        """For the result. A matrix of None means RGB or grey; a transfer or primaries of None, untagged."""
        coding, conversion = self.cropped, self.conversion and "from {} to {}".format(*self.conversion)
        notes = {
            "stated_crop": self.stated_crop,
            "crop": self.crop,
            "inherited": self.inherited,
            "conversion": conversion,
        }
        return {
            "width": coding.width,
            "height": coding.height,
            "pixel_format": self.facts.pixel_format,
            "bit_depth": coding.bits,
            "range": "full" if coding.full_range else "limited",
            "matrix": coding.matrix,
            "transfer": self.colour.transfer,
            "primaries": self.colour.primaries and self.colour.primaries.name,
            "orientation": str(self.facts.orientation),
            "fps": None if self.rate is None else float(self.rate),
            **self.facts.notes,
            **{name: str(note) for name, note in notes.items() if note},
        }


@dataclass(frozen=True)
class Timing:
    """How the frames of the two sides are paired. The pairs make up the title, and are numbered from 0."""

    rate: Fraction | None  # of the pairs; None for an image
    own_rates: tuple[Fraction, Fraction] | None = None  # with --temp-resample, from which each side is resampled
    by_index: bool = False  # whether timestamps that differ are only a warning
    shortest: bool = False
    limit: int | None = None  # --nframes
    is_cut: bool = False  # whether an option ends the title before its sources end
    align: bool = False  # whether `shift` is still to be found
    shift: int = 0  # the frames that the test has in front of the reference's first

    @property
    def slack(self) -> int:
        """The resampled frames that are less than one frame of the slower clip. Changing a rate moves as many."""
        if not self.own_rates or not self.rate or same_rate(*self.own_rates):
            return 0
        return math.ceil(self.rate / min(self.own_rates)) - 1

    def in_source(self, side: Side, index: int, frame: int) -> int:
        """The number that a frame of the title has among those of side 0 or 1."""
        first, _, step = side.selection
        return first + (frame + max(-self.shift if index else self.shift, 0)) * step

    def length(self, side: Side, index: int, count: int) -> int:
        """How many frames side 0 or 1 gives if its source has `count`."""
        if self.own_rates and self.rate:
            count = int(count * self.rate / self.own_rates[index])
        return len(range(count)[slice(*side.selection)][: self.limit])


@dataclass(frozen=True, eq=False)
class Job:
    test: Side
    ref: Side
    timing: Timing
    display: Display
    calibration: Calibration
    size: tuple[int, int]  # height and width
    resize: str
    padding: str
    start: int = 0  # the range of the title that is scored
    stop: int | None = None
    is_image: bool = False  # a title of one frame is an image, as in the reference
    shots: ShotList | bool = False  # True if they are to be found
    fast: bool = False

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.test, self.ref

    @property
    def rate(self) -> Fraction | None:
        return None if self.is_image else self.timing.rate

    @property
    def fps(self) -> float | None:
        return float(self.rate) if self.rate else None

    @property
    def plan(self) -> Plan:
        """It is made once. `cached_property` would share one lock among all Jobs, which a fork could inherit locked."""
        if "_plan" not in vars(self):
            codings = self.test.coding, self.ref.coding
            vars(self)["_plan"] = make_plan(
                *codings, self.display, self.fps, self.calibration, self.size, self.resize, self.fast
            )
        plan: Plan = vars(self)["_plan"]
        return plan

    def with_scaled(self, names: Collection[str]) -> "Job":
        """The sides with these names change their size. An engine takes only one, so they are resized before it."""
        test, ref = (
            replace(side, scaled=(*self.size, self.resize)) if side.name in names else side for side in self.sides
        )
        return replace(self, test=test, ref=ref) if names else self

    def over(self, start: int, stop: int | None) -> "Job":
        """The same for another range, with the Plan that has been made."""
        job = replace(self, start=start, stop=stop)
        vars(job).update({name: value for name, value in vars(self).items() if name in ("_plan", "_cuts")})
        return job

    @property
    def listed_cuts(self) -> list[int]:
        """The title's frames at which a shot of the list starts. The list counts the frames of the reference."""
        if "_cuts" not in vars(self):
            timing, (first, _, step) = self.timing, self.ref.selection
            own = timing.own_rates[1] if timing.own_rates else self.ref.rate or timing.rate or Fraction(1)
            scale = timing.rate / own if timing.own_rates and timing.rate else 1
            listed = self.shots.cuts(own) if isinstance(self.shots, ShotList) else []
            cuts = {math.ceil((cut * scale - first) / step) - max(-timing.shift, 0) for cut in listed}
            vars(self)["_cuts"] = sorted(cut for cut in cuts if cut > 0)
        found: list[int] = vars(self)["_cuts"]
        return found

    def as_image(self) -> "Job":
        return self if self.is_image else replace(self, is_image=True)

    @property
    def expected_frames(self) -> int | None:
        """For a progress bar and the choice of an engine: it may be a guess."""
        lengths = [] if self.stop is None else [self.stop]
        for index, side in enumerate(self.sides):
            count = side.facts.count or round((side.facts.duration or 0) * (side.rate or 0))
            lengths += filter(None, [self.timing.length(side, index, count)])
        return max(min(lengths) - self.start, 1) if lengths else None

    def shares_work_with(self, other: "Job") -> bool:
        """Whether an engine does the same work on the reference for two Jobs that share its frames."""
        return (self.display, self.size) == (other.display, other.size)

    def shares_frames_with(self, other: "Job") -> bool:
        """Whether two Jobs on one reference take the same frames from it."""

        def work(job: Job) -> object:
            ref = job.ref
            frames = (
                ref.selection,
                ref.stored,
                ref.background,
                ref.stated_crop,
                ref.crop,
                job.timing,
                job.start,
                job.stop,
            )
            return frames, ref.conversion, ref.scaled, job.calibration.identity(), job.resize, job.padding, job.is_image

        return work(self) == work(other)
