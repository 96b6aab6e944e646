"""How a clip lies in a device's memory, and how its levels are shared among work-groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from cvvdp_client.engines.fused import frame_bytes, level_sizes
from cvvdp_client.engines.opencl.program import BLOCK, GROUP, TILE_COLUMNS
from cvvdp_core import bands
from cvvdp_core.coding import Decoding
from cvvdp_core.fast import Effort
from cvvdp_core.plan import Plan

LANES = 2  # blocks in flight: one is uploaded while the other is scored
_STRIP_ROWS = 64  # of a level, for one group. Longer strips waste less on their margins, but give fewer groups.
_BOUND_ROWS = 32  # for one group of `bound_band`, in whole tiles


class Strips(NamedTuple):
    across: int
    down: int
    rows: int  # in each


def _strips(height: int, width: int, most_rows: int, columns: int) -> Strips:
    down = -(-height // most_rows)
    rows = -(-height // down)
    return Strips(-(-width // columns), -(-height // rows), rows)


@dataclass(frozen=True)
class Layout:
    plans: Sequence[Plan]  # one for each test
    heat: bool
    block: int  # frames

    @classmethod
    def within(
        cls, plans: Sequence[Plan], heat: bool, budget: float, largest_buffer: int, most: int = BLOCK
    ) -> "Layout":
        """With the longest block that fits, up to `most` frames, or else a block of one frame."""
        layouts = [cls(plans, heat, block) for block in range(min(most, BLOCK) if plans[0].history else 1, 0, -1)]
        return next((each for each in layouts if each.fits(budget, largest_buffer)), layouts[-1])

    def fits(self, budget: float, largest_buffer: int) -> bool:
        """A history need not fit one buffer, since it can be split by rows."""
        whole = [*map(self.level_bytes, (0, 1)), 4 * self.result_floats, self.detail_bytes, *self.sample_bytes]
        whole += [*self.resized_bytes, *map(self.history_row_bytes, self.filtered_levels)]
        return self.device_bytes <= budget and max(whole) <= largest_buffer

    @property
    def plan(self) -> Plan:
        """For all that the tests have in common."""
        return self.plans[0]

    @property
    def decodings(self) -> list[Decoding]:
        """Of each side: the reference, and then the tests."""
        return [self.plan.ref, *(plan.test for plan in self.plans)]

    @cached_property
    def sizes(self) -> list[tuple[int, int]]:
        return level_sizes(self.plan)

    @property
    def is_bounded(self) -> bool:
        """Whether band 0 is only bounded, so that there is no level 0."""
        return self.plan.effort == Effort.NO_CHANNELS

    @property
    def filtered_levels(self) -> list[int]:
        """Those that come from the temporal filters, and so have a history."""
        return [0] * (not self.is_bounded) + [1] * bool(self.plan.effort)

    @property
    def light_strips(self) -> Strips:
        return _strips(*self.sizes[1], _STRIP_ROWS, (GROUP - 8) // 2)

    @property
    def bound_strips(self) -> Strips:
        height, width = self.sizes[0]
        return Strips(-(-width // TILE_COLUMNS), -(-height // _BOUND_ROWS), _BOUND_ROWS)

    def reduce_strips(self, band: int) -> Strips:
        return _strips(*self.sizes[band + 1], _STRIP_ROWS // 2, (GROUP - 4) // 2)

    def band_strips(self, band: int) -> Strips:
        if band == self.plan.bands:
            return Strips(1, 1, self.sizes[band][0])
        return _strips(*self.sizes[band], _STRIP_ROWS, GROUP - 2 * bands.BLUR_RADIUS)

    @cached_property
    def sum_groups(self) -> list[int]:
        """For each feature, the groups that leave a sum for it."""
        groups = [math.prod(self.band_strips(band)[:2]) for band in range(len(self.sizes))]
        if self.is_bounded:
            return [0, *groups[1:], math.prod(self.bound_strips[:2])]
        return groups + groups[:1] * bool(self.plan.effort)

    @cached_property
    def sum_offsets(self) -> list[int]:
        """Where each feature's sums [frame, group, 4] start among the results, and where the last ones end."""
        return list(accumulate((4 * self.block * count for count in self.sum_groups), initial=0))

    @cached_property
    def heat_offsets(self) -> list[int]:
        """The same for each band's heat [frame, height, width]."""
        floats = (self.heat * self.block * math.prod(size) for size in self.sizes)
        return list(accumulate(floats, initial=self.sum_offsets[-1]))

    @property
    def result_floats(self) -> int:
        return self.heat_offsets[-1]

    def level_bytes(self, band: int) -> int:
        """Of one side."""
        return 0 if self.is_bounded and not band else 16 * self.block * math.prod(self.sizes[band])

    def history_row_bytes(self, band: int) -> int:
        """Of one side."""
        return 12 * self.plan.history * self.sizes[band][1]

    def history_parts(self, band: int, largest_buffer: int) -> list[range]:
        """The rows in each of its buffers."""
        height = self.sizes[band][0]
        rows = min(largest_buffer // max(self.history_row_bytes(band), 1), height)
        return [range(top, min(top + rows, height)) for top in range(0, height, rows)]

    @property
    def detail_slots(self) -> int:
        return (self.plan.history + self.block) * self.is_bounded

    @property
    def detail_bytes(self) -> int:
        """Of one axis of one test."""
        return 4 * self.detail_slots * math.prod(self.sizes[0])

    @property
    def sample_bytes(self) -> list[int]:
        """Of each side's block."""
        return [self.block * frame_bytes(side) for side in self.decodings]

    @property
    def resized_bytes(self) -> list[int]:
        """Of a block's rows between the two halves of a resize: the reference's, and those that the tests share."""
        heights = [int(side.layout[0] * side.layout[6]) for side in self.decodings]
        return [16 * self.block * height * self.plan.width for height in (heights[0], max(heights[1:]))]

    @property
    def device_bytes(self) -> int:
        history = sum(self.sizes[band][0] * self.history_row_bytes(band) for band in self.filtered_levels)
        shared = history + 2 * sum(map(self.level_bytes, range(len(self.sizes)))) + sum(self.resized_bytes)
        each_test = history + 3 * self.detail_bytes + LANES * 4 * self.result_floats
        return shared + len(self.plans) * each_test + LANES * sum(self.sample_bytes)
