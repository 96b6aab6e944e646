"""One reference and its tests on a device: their buffers, and the launches that score a block of frames."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cvvdp_client.engines.base import FrameSet, Output
from cvvdp_client.engines.blocking import BlockStream, Wait
from cvvdp_client.engines.fused import feature_pixels, kernel_inputs, sample_count
from cvvdp_client.engines.opencl import program
from cvvdp_client.engines.opencl.devices import runtime, wait_for
from cvvdp_client.engines.opencl.layout import LANES, Layout
from cvvdp_client.engines.opencl.program import GROUP
from cvvdp_core import pooling
from cvvdp_core.coding import Frame

Buffer = Any
Source = tuple[bytes, Buffer, Buffer]  # one side's decoding, samples and resize


class _Upload:
    """One side's samples on the device, and the page-locked memory from which a transfer can overlap the kernels."""

    def __init__(self, queue: Any, size: int) -> None:
        cl = runtime()
        self.buffer = cl.Buffer(queue.context, cl.mem_flags.READ_ONLY, size)
        locked = cl.Buffer(queue.context, cl.mem_flags.ALLOC_HOST_PTR, size)
        self.staging, _ = cl.enqueue_map_buffer(queue, locked, cl.map_flags.WRITE, 0, size, np.uint8)


class _Lane:
    """What a block holds from its upload to its read-back: each side's samples, and each test's results."""

    def __init__(self, uploads: list[_Upload], results: list[Buffer]) -> None:
        self.uploads, self.results = uploads, results
        self.wait: Callable[[], object] = lambda: None  # for the last block in this lane


class _Side(NamedTuple):
    """The reference or a test. The tests take turns at one set of `levels`, and of `resized` rows."""

    decoding: Callable[[int], bytes]  # from the bytes in a sample
    resize: Buffer
    resized: Buffer
    levels: list[Buffer]
    history: dict[int, list[tuple[range, Buffer]]]  # for each filtered level, its parts with their rows
    details: list[Buffer]  # of each axis, for a test in the fast mode


class OpenClStream(BlockStream):
    """Kernels run in order on one queue. Transfers have a queue for each direction, so that they overlap the work.

    `guard` explains the driver's errors.
    """

    def __init__(
        self, guard: Callable[[], AbstractContextManager[None]], built: Any, layout: Layout, largest_buffer: int
    ) -> None:
        super().__init__(layout.block, LANES)
        self._cl, self._guard, self._layout, self._position = runtime(), guard, layout, 0
        cl, each_test = self._cl, [kernel_inputs(plan) for plan in layout.plans]
        constants = each_test[0]
        self._emission, self._pyramid = program.emission(constants), program.pyramid(constants)
        self._bands = [program.band(constants, band, size) for band, size in enumerate(layout.sizes)]
        self._kernels = {name: cl.Kernel(built, name) for name in program.KERNELS}  # threads cannot share them
        self._up, self._work, self._down = (cl.CommandQueue(built.context) for _ in range(3))
        self._taps = self._copied(constants["taps"].T)
        self._tables = self._copied(constants["log2_sensitivity"].transpose(0, 2, 1))
        of_ref, of_tests = (
            (self._reserved(size), [self._reserved(layout.level_bytes(band)) for band in range(len(layout.sizes))])
            for size in layout.resized_bytes
        )
        self._sides = [self._side(constants, "ref", *of_ref, largest_buffer)]
        self._sides += [self._side(own, "test", *of_tests, largest_buffer) for own in each_test]
        self._lanes = deque(
            _Lane(
                [_Upload(self._up, size) for size in layout.sample_bytes],
                [self._reserved(4 * layout.result_floats) for _ in layout.plans],
            )
            for _ in range(LANES)
        )
        wait_for(self._marker(self._work))

    def _side(
        self, constants: program.Constants, name: str, resized: Buffer, levels: list[Buffer], largest_buffer: int
    ) -> _Side:
        layout = self._layout
        history = {
            band: [
                (rows, self._reserved(len(rows) * layout.history_row_bytes(band)))
                for rows in layout.history_parts(band, largest_buffer)
            ]
            for band in layout.filtered_levels
        }
        details = [self._reserved(layout.detail_bytes) for _ in range(3) if name == "test"]
        decoding = cache(lambda depth: program.decoding(constants, name, depth))
        return _Side(decoding, self._copied(program.resize_taps(constants, name)), resized, levels, history, details)

    def _copied(self, array: np.ndarray) -> Buffer:
        flags = self._cl.mem_flags.READ_ONLY | self._cl.mem_flags.COPY_HOST_PTR
        return self._cl.Buffer(self._work.context, flags, hostbuf=np.ascontiguousarray(array))

    def _reserved(self, size: int) -> Buffer:
        buffer = self._cl.Buffer(self._work.context, self._cl.mem_flags.READ_WRITE, max(size, 4))
        self._kernels["reserve"].set_arg(0, buffer)
        self._cl.enqueue_nd_range_kernel(self._work, self._kernels["reserve"], (1,), (1,))
        return buffer

    def _marker(self, queue: Any) -> Any:
        """An event that follows all that is in the queue, which is set going."""
        event = self._cl.enqueue_marker(queue)
        queue.flush()
        return event

    def close(self) -> None:
        for queue in (self._up, self._work):
            with suppress(self._cl.Error):  # a failure has been reported by whoever waited for the work
                wait_for(self._marker(queue))
        self._lanes.clear()
        self._sides.clear()

    def _start(self, sets: Sequence[FrameSet], scored: bool) -> Wait:
        self._lanes.rotate()
        lane, count, frames = self._lanes[0], len(sets), [dict(each.sides()) for each in sets]
        results = {test: lane.results[test] for test in sets[0].tests}
        lane.wait()
        with self._guard():
            transfers = {side: self._upload(lane, side, [each[side] for each in frames]) for side in frames[0]}
            self._up.flush()
            self._cl.enqueue_barrier(self._work, [arrival for _, arrival in transfers.values()])
            ref = self._source(lane, 0, transfers[0][0], count)
            for turn, test in enumerate(results):
                side, source = self._sides[1 + test], self._source(lane, 1 + test, transfers[1 + test][0], count)
                if self._layout.plan.effort:
                    self._reduce_light(side, source, ref, not turn, count)
                if not turn:
                    self._make_levels(self._sides[0], ref, count, scored)
                self._make_levels(side, source, count, scored)
                if scored:
                    self._bands_and_heat(side, results[test], count)
            launched, self._position = [self._latest, self._marker(self._work)], self._position + count

        def wait() -> dict[int, Output]:
            with self._guard():
                for event in launched:  # a marker need not fail with the kernels before it
                    wait_for(event)
                transfers.clear()  # kept until now, as pyopencl waits for a transfer when its event is dropped
                return {test: self._read(buffer, count) for test, buffer in results.items() if scored}

        lane.wait = cached = cache(wait)
        return cached

    def _upload(self, lane: _Lane, side: int, frames: list[Frame]) -> tuple[int, Any]:
        """Gives the bytes in a sample, and the transfer's event."""
        dtype = np.result_type(*{plane.dtype for frame in frames for plane in frame})
        size = len(frames) * sample_count(self._layout.decodings[side]) * dtype.itemsize
        if lane.uploads[side].buffer.size < size:  # blended frames are floats
            lane.uploads[side] = _Upload(self._up, size)
        upload, start = lane.uploads[side], 0
        staging = upload.staging[:size].view(dtype)
        for plane in (plane for frame in frames for plane in frame):
            staging[start : start + plane.size].reshape(plane.shape)[:] = plane
            start += plane.size
        return dtype.itemsize, self._cl.enqueue_copy(self._up, upload.buffer, staging, is_blocking=False)

    def _launch(self, name: str, groups: tuple[int, int, int], *arguments: Any) -> None:
        kernel, group = self._kernels[name], GROUP * (2 if name in program.IN_PAIRS else 1)
        for index, value in enumerate(arguments):
            kernel.set_arg(index, np.int32(value) if isinstance(value, int) else value)
        items = (groups[0] * group, *groups[1:])
        self._latest = self._cl.enqueue_nd_range_kernel(self._work, kernel, items, (group, 1, 1))

    def _size(self, band: int) -> np.ndarray:
        return np.array(self._layout.sizes[band][::-1], np.int32)

    def _source(self, lane: _Lane, number: int, depth: int, count: int) -> Source:
        """Of the side of that number. One that is resized is first resized across."""
        side, (height, *_, is_resized) = self._sides[number], self._layout.decodings[number].layout.tolist()
        source = side.decoding(depth), lane.uploads[number].buffer, side.resize
        if not is_resized:
            return source
        groups = -(-self._layout.plan.width // GROUP), height, count
        self._launch("resize_across", groups, *source, self._size(0), side.resized)
        return source[0], side.resized, side.resize

    def _reduce_light(self, test: _Side, source: Source, ref: Source, leads: bool, count: int) -> None:
        strips, slots = self._layout.light_strips, self._layout.detail_slots
        outputs = test.levels[1], self._sides[0].levels[1], leads, *test.details, slots, self._position % max(slots, 1)
        arguments = *source, *ref, self._emission, *outputs, self._size(0), strips.rows, self._pyramid
        self._launch("reduce_light", (strips.across, strips.down, count), *arguments)

    def _make_levels(self, side: _Side, source: Source, count: int, scored: bool) -> None:
        """The temporal channels and their pyramid. A block that is not scored only enters the history."""
        layout, slots = self._layout, self._layout.plan.history
        earlier = min(self._position, slots) if scored else 0
        time = slots, earlier, (self._position - earlier) % max(slots, 1), count, int(scored)
        for band, parts in side.history.items():
            for rows, history in parts:
                groups = -(-layout.sizes[band][1] // GROUP), len(rows), 1
                place = side.levels[band], self._size(band), rows.start, band
                self._launch("temporal_channels", groups, *source, self._emission, self._taps, history, *place, *time)
        for band in range(max(side.history), layout.plan.bands * scored):
            strips = layout.reduce_strips(band)
            arguments = *side.levels[band : band + 2], self._size(band), strips.rows, self._pyramid
            self._launch("reduce", (strips.across, strips.down, count), *arguments)

    def _bound_band(self, test: _Side, results: Buffer, upper_sums: np.uint64, count: int) -> None:
        layout, strips = self._layout, self._layout.bound_strips
        earlier, slots = min(self._position, layout.plan.history), layout.detail_slots
        inputs = self._bands[0], self._tables, self._taps, *test.details, test.levels[1], self._sides[0].levels[1]
        time = layout.plan.history, slots, earlier, (self._position - earlier) % slots, count
        groups = strips.across, strips.down, 1
        self._launch("bound_band", groups, *inputs, results, upper_sums, self._size(0), strips.rows, *time)

    def _bands_and_heat(self, test: _Side, results: Buffer, count: int) -> None:
        layout, last = self._layout, self._layout.plan.bands
        heat = [np.uint64(offset * layout.heat) for offset in layout.heat_offsets]
        both = list(zip(test.levels, self._sides[0].levels, strict=True))
        for band, numbers in enumerate(self._bands):
            levels, size = [buffer for level in both[band : band + 2] for buffer in level], self._size(band)
            arguments = numbers, self._tables, *levels, results, np.uint64(layout.sum_offsets[band]), heat[band], size
            upper_sums = np.uint64(layout.sum_offsets[-2] if layout.plan.effort and not band else 0)
            if layout.is_bounded and not band:
                self._bound_band(test, results, upper_sums, count)
            elif band < last:
                strips = layout.band_strips(band)
                self._launch("score_band", (strips.across, strips.down, count), *arguments, strips.rows, upper_sums)
            else:
                self._launch("score_base_band", (1, 1, count), *arguments)
        for band in reversed(range(last * layout.heat)):
            height, width = layout.sizes[band]
            arguments = results, heat[band], heat[band + 1], self._size(band), self._pyramid
            self._launch("add_expanded", (-(-width // GROUP), height, count), *arguments)

    def _read(self, results: Buffer, count: int) -> Output:
        """The sums and the finest heat lie first, so one transfer brings them."""
        layout, offsets = self._layout, self._layout.sum_offsets
        values = np.empty(offsets[-1] + layout.heat * count * math.prod(layout.sizes[0]), np.float32)
        self._cl.enqueue_copy(self._down, values, results)
        *sums, heat = np.split(values, offsets[1:])
        by_frame = (each.reshape(layout.block, len(each) // layout.block // 4, 4)[:count] for each in sums)
        totals = np.array([each.sum(1, float) for each in by_frame]).T
        features = pooling.spow(totals / feature_pixels(layout.plan), 0.5).astype(np.float32)
        return Output(features, heat.reshape(count, *layout.sizes[0]) if layout.heat else None)
