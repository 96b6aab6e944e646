"""One clip on a device: its buffers, and the launches that score a block of frames."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from cvvdp_client.engines.base import Output
from cvvdp_client.engines.blocking import BlockStream
from cvvdp_client.engines.fused import feature_pixels, kernel_inputs
from cvvdp_client.engines.opencl import program
from cvvdp_client.engines.opencl.devices import Device, runtime
from cvvdp_client.engines.opencl.layout import LANES, Layout, Strips, sample_count
from cvvdp_client.engines.opencl.program import GROUP
from cvvdp_client.errors import EngineError, one_line
from cvvdp_core import pooling
from cvvdp_core.coding import Frame, Pair
from cvvdp_core.contract import SIDES

Buffer = Any
Source = tuple[bytes, Buffer, Buffer]  # one side's decoding, samples and resize
_OUT_OF_MEMORY = ("MEM_OBJECT_ALLOCATION_FAILURE", "OUT_OF_RESOURCES", "OUT_OF_HOST_MEMORY", "INVALID_BUFFER_SIZE")


@contextmanager
def explained(device: Device) -> Iterator[None]:
    try:
        yield
    except runtime().Error as error:
        what = "ran out of memory" if any(code in str(error) for code in _OUT_OF_MEMORY) else "failed"
        raise EngineError(f"device {device} {what}: {one_line(error)}") from error


class _Upload:
    """One side's samples on the device, and the page-locked memory from which a transfer can overlap the kernels."""

    def __init__(self, queue: Any, size: int) -> None:
        cl = runtime()
        self.buffer = cl.Buffer(queue.context, cl.mem_flags.READ_ONLY, size)
        locked = cl.Buffer(queue.context, cl.mem_flags.ALLOC_HOST_PTR, size)
        self.staging, _ = cl.enqueue_map_buffer(queue, locked, cl.map_flags.WRITE, 0, size, np.uint8)


class _Lane:
    """What a block holds from its upload to its read-back."""

    def __init__(self, uploads: list[_Upload], results: Buffer) -> None:
        self.uploads, self.results = uploads, results
        self.wait: Callable[[], object] = lambda: None  # for the last block in this lane


class OpenClStream(BlockStream):
    """Kernels run in order on one queue. Transfers have a queue for each direction, so that they overlap the work."""

    def __init__(self, device: Device, built: Any, layout: Layout, largest_buffer: int) -> None:
        super().__init__(layout.block, LANES)
        self._cl, self._device, self._layout, self._position = runtime(), device, layout, 0
        cl, plan, constants = self._cl, layout.plan, kernel_inputs(layout.plan)
        self._constants, self._emission, self._pyramid = (
            constants,
            program.emission(constants),
            program.pyramid(constants),
        )
        self._bands = [program.band(constants, band, size) for band, size in enumerate(layout.sizes)]
        self._kernels = {name: cl.Kernel(built, name) for name in program.KERNELS}  # threads cannot share them
        self._up, self._work, self._down = (cl.CommandQueue(built.context) for _ in range(3))
        self._taps = self._copied(constants["taps"].T)
        self._tables = self._copied(constants["log2_sensitivity"].transpose(0, 2, 1))
        self._resizes = [self._copied(program.resize_taps(constants, side)) for side in SIDES]
        self._history = {
            (band, side): [
                (rows, self._reserved(len(rows) * layout.history_row_bytes(band)))
                for rows in layout.history_parts(band, largest_buffer)
            ]
            for band in layout.filtered_levels
            for side in range(2)
        }
        self._details = [self._reserved(layout.detail_bytes) for _ in range(3)]
        self._levels = [[self._reserved(layout.level_bytes(band)) for _ in SIDES] for band in range(plan.bands + 1)]
        self._lanes = deque(
            _Lane([_Upload(self._up, size) for size in layout.sample_bytes], self._reserved(4 * layout.result_floats))
            for _ in range(LANES)
        )
        self._work.finish()

    def _copied(self, array: np.ndarray) -> Buffer:
        flags = self._cl.mem_flags.READ_ONLY | self._cl.mem_flags.COPY_HOST_PTR
        return self._cl.Buffer(self._work.context, flags, hostbuf=np.ascontiguousarray(array))

    def _reserved(self, size: int) -> Buffer:
        buffer = self._cl.Buffer(self._work.context, self._cl.mem_flags.READ_WRITE, max(size, 4))
        self._kernels["reserve"].set_arg(0, buffer)
        self._cl.enqueue_nd_range_kernel(self._work, self._kernels["reserve"], (1,), (1,))
        return buffer

    def _start(self, pairs: list[Pair], scored: bool) -> Callable[[], Output]:
        with explained(self._device):
            return self._submit(pairs, scored)

    def close(self) -> None:
        for queue in (self._up, self._work):
            with suppress(self._cl.Error):  # a failure has been reported by whoever waited for the work
                queue.finish()
        self._lanes.clear()
        self._levels.clear()
        self._history.clear()
        self._details.clear()

    def _submit(self, pairs: list[Pair], scored: bool) -> Callable[[], Any]:
        self._lanes.rotate()
        lane, count = self._lanes[0], len(pairs)
        lane.wait()
        transfers = [self._upload(lane, side, [pair[side] for pair in pairs]) for side in range(2)]
        self._up.flush()
        sources = [
            (program.decoding(self._constants, SIDES[side], depth), lane.uploads[side].buffer, self._resizes[side])
            for side, (depth, _) in enumerate(transfers)
        ]
        arrivals = [arrival for _, arrival in transfers]
        if self._layout.plan.effort:
            self._reduce_light(sources, arrivals, count)
        for band, side in self._history:
            done = self._temporal_channels(band, side, sources[side], arrivals[side], count, scored)
        if scored:
            done = self._bands_and_heat(lane.results, count)
        self._work.flush()
        self._position += count
        results = lane.results

        def wait() -> Output | None:
            with explained(self._device):
                done.wait()
                transfers.clear()  # kept until now, as pyopencl waits for a transfer when its event is dropped
                return self._read(results, count) if scored else None

        lane.wait = cache(wait)
        return lane.wait

    def _upload(self, lane: _Lane, side: int, frames: list[Frame]) -> tuple[int, Any]:
        """Gives the bytes in a sample, and the transfer's event."""
        dtype = np.result_type(*{plane.dtype for frame in frames for plane in frame})
        frame_bytes = sample_count(getattr(self._layout.plan, SIDES[side])) * dtype.itemsize
        if lane.uploads[side].buffer.size < len(frames) * frame_bytes:  # blended frames are floats
            lane.uploads[side] = _Upload(self._up, len(frames) * frame_bytes)
        upload, start = lane.uploads[side], 0
        staging = upload.staging[: len(frames) * frame_bytes].view(dtype)
        for plane in (plane for frame in frames for plane in frame):
            staging[start : start + plane.size].reshape(plane.shape)[:] = plane
            start += plane.size
        return dtype.itemsize, self._cl.enqueue_copy(self._up, upload.buffer, staging, is_blocking=False)

    def _launch(self, name: str, groups: tuple[int, int, int], *arguments: Any, after: Any = None) -> Any:
        kernel = self._kernels[name]
        for index, value in enumerate(arguments):
            kernel.set_arg(index, np.int32(value) if isinstance(value, int) else value)
        items = (groups[0] * GROUP, *groups[1:])
        return self._cl.enqueue_nd_range_kernel(self._work, kernel, items, (GROUP, 1, 1), wait_for=after)

    def _size(self, band: int) -> np.ndarray:
        return np.array(self._layout.sizes[band][::-1], np.int32)

    def _reduce_light(self, sources: Sequence[Source], arrivals: list[Any], count: int) -> None:
        strips, slots = self._layout.light_strips, self._layout.detail_slots
        outputs = *self._levels[1], *self._details, slots, self._position % max(slots, 1)
        arguments = *sources[0], *sources[1], self._emission, *outputs, self._size(0), strips.rows, self._pyramid
        self._launch("reduce_light", (strips.across, strips.down, count), *arguments, after=arrivals)

    def _temporal_channels(self, band: int, side: int, source: Source, arrival: Any, count: int, scored: bool) -> Any:
        slots, inputs = self._layout.plan.history, (*source, self._emission, self._taps)
        earlier = min(self._position, slots) if scored else 0
        time = slots, earlier, (self._position - earlier) % max(slots, 1), count, int(scored)
        for rows, history in self._history[band, side]:
            groups = -(-self._layout.sizes[band][1] // GROUP), len(rows), 1
            place = self._levels[band][side], self._size(band), rows.start, band
            done = self._launch("temporal_channels", groups, *inputs, history, *place, *time, after=[arrival])
        return done

    def _bound_band(self, results: Buffer, upper_sums: np.uint64, count: int) -> None:
        layout, strips = self._layout, self._layout.bound_strips
        earlier, slots = min(self._position, layout.plan.history), layout.detail_slots
        inputs = self._bands[0], self._tables, self._taps, *self._details, *self._levels[1]
        time = layout.plan.history, slots, earlier, (self._position - earlier) % slots, count
        groups = strips.across, strips.down, 1
        self._launch("bound_band", groups, *inputs, results, upper_sums, self._size(0), strips.rows, *time)

    def _bands_and_heat(self, results: Buffer, count: int) -> Any:
        layout, last = self._layout, self._layout.plan.bands
        heat = [np.uint64(offset * layout.heat) for offset in layout.heat_offsets]

        def groups(strips: Strips) -> tuple[int, int, int]:
            return strips.across, strips.down, count

        for band, numbers in enumerate(self._bands):
            levels, size = [buffer for level in self._levels[band : band + 2] for buffer in level], self._size(band)
            arguments = numbers, self._tables, *levels, results, np.uint64(layout.sum_offsets[band]), heat[band], size
            upper_sums = np.uint64(layout.sum_offsets[-2] if layout.plan.effort and not band else 0)
            if layout.is_bounded and not band:
                self._bound_band(results, upper_sums, count)
            elif band < last:
                halving, scoring = layout.reduce_strips(band), layout.band_strips(band)
                if band + 1 not in layout.filtered_levels:
                    self._launch("reduce", groups(halving), *levels, size, halving.rows, self._pyramid)
                self._launch("score_band", groups(scoring), *arguments, scoring.rows, upper_sums)
            else:
                done = self._launch("score_base_band", (1, 1, count), *arguments)
        for band in reversed(range(last * layout.heat)):
            height, width = layout.sizes[band]
            arguments = results, heat[band], heat[band + 1], self._size(band), self._pyramid
            done = self._launch("add_expanded", (-(-width // GROUP), height, count), *arguments)
        return done

    def _read(self, results: Buffer, count: int) -> Output:
        """The sums and the finest heat lie first, so one transfer brings them."""
        layout, offsets = self._layout, self._layout.sum_offsets
        values = np.empty(offsets[-1] + layout.heat * count * math.prod(layout.sizes[0]), np.float32)
        self._cl.enqueue_copy(self._down, values, results)
        *sums, heat = np.split(values, offsets[1:])
        totals = np.array(
            [each.reshape(layout.block, len(each) // layout.block // 4, 4)[:count].sum(1, float) for each in sums]
        ).T
        features = pooling.spow(totals / feature_pixels(layout.plan), 0.5).astype(np.float32)
        return Output(features, heat.reshape(count, *layout.sizes[0]) if layout.heat else None)
