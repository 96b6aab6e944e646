"""VMAF, PSNR, SSIM and XPSNR by FFmpeg's own filters, pooled as FFmpeg pools them."""

import csv
import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import av
import numpy as np

from cvvdp_client.errors import EngineError, InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.metrics.repacking import Packing, Repacker, common_packing
from cvvdp_client.sources.graphs import FilterGraph
from cvvdp_client.system import resources
from cvvdp_core.coding import Coding, Pair

_UNSTEADY_WIDTHS = [start + over for start in (32, 48, 64, 80) for over in (1, 2, 3, 4)]  # found by trial, for libvmaf
_VMAF_BYTES = 150  # for each pixel, at most, without threads
_SPARE_BYTES = 2**27  # of address space, which the C library reserves at once for any new thread


class _FilterMeter:
    """Runs both sides through one filter, and keeps what it notes on each frame."""

    filter: str
    inputs = (0, 1)  # the filter's input for the test, and for the reference
    least_size = 1  # pixels each way

    def __init__(self, job: Job, threads: int, stack: ExitStack) -> None:
        self._name = self.filter.removeprefix("lib")
        self._check(job)
        plan = job.plan
        test, ref = (Packing(side.coding, side.facts.is_grey and not side.conversion) for side in job.sides)
        packing = common_packing(test, ref, (plan.height, plan.width), self._most_bits(ref.coding))
        self._packers = [Repacker(own, packing, job.resize) for own in (test, ref)]
        # The filters take the largest code for the peak. In the limited range, 8-bit 255 is 10-bit 1020, not 1023.
        self._peak_decibels = 20 * math.log10(_peak(ref.coding) / _peak(packing.coding))
        self._notes: dict[str, list[float]] = defaultdict(list)
        settings, size = self._settings(threads, stack), (plan.width, plan.height)
        self._graph = FilterGraph([(self.filter, settings)], size, packing.pixel_format, job.rate, stack, self.inputs)

    def _check(self, job: Job) -> None:
        plan = job.plan
        if self.filter not in av.filter.filters_available:
            raise InputError(f"{self._name} needs the filter {self.filter}, which this build of PyAV lacks")
        if job.display.transfer == "linear":
            raise InputError(f"{self._name} needs a signal, but these pixels are cd/m²; pu-psnr-y is made for them")
        if min(plan.height, plan.width) < self.least_size:
            raise InputError(
                f"{self._name} needs at least {self.least_size} pixels each way, not {plan.width}x{plan.height}"
            )

    def _most_bits(self, ref: Coding) -> int:
        return 16

    def _settings(self, threads: int, stack: ExitStack) -> dict[str, str]:
        return {}

    def _keep(self, frames: Iterable[av.VideoFrame]) -> None:
        for frame in frames:
            for key, value in frame.metadata.items():
                self._notes[key.removeprefix(f"lavfi.{self.filter}.")].append(float(value))

    def add(self, pair: Pair) -> None:
        self._keep(self._graph.push([packer(planes) for packer, planes in zip(self._packers, pair, strict=True)]))

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        raise NotImplementedError

    def _end(self) -> None:
        self._keep(self._graph.finish())

    def finish(self) -> None:
        self._end()
        count = self._graph.count
        if any(
            len(plane) != count or np.isnan(plane).any() for planes in self.measured(0).values() for plane in planes
        ):
            raise EngineError(f"FFmpeg's filter {self.filter} did not measure all {count} frames")

    def _plane(self, key: str, start: int) -> list[float]:
        """The notes with this key. Those on green stand in for those on luma where there is none."""
        return (self._notes.get(key) or self._notes.get(re.sub("y$", "g", re.sub("Y$", "G", key)), []))[start:]

    def _decibels(self, key: str, start: int) -> list[float]:
        return [value + self._peak_decibels for value in self._plane(key, start)]


def _peak(coding: Coding) -> float:
    """The signal of the largest code."""
    return (2**coding.bits - 1) / float(coding.levels()[1][0]) if coding.bits else 1


class _Psnr(_FilterMeter):
    filter = "psnr"

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        return {"psnr": [self._decibels("psnr_avg", start)], "psnr-y": [self._decibels("psnr.y", start)]}


class _Ssim(_FilterMeter):
    filter = "ssim"
    least_size = 32  # so that even 4:1:1 chroma holds a window of 8

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        return {"ssim": [self._plane("All", start)], "ssim-y": [self._plane("Y", start)]}


class _Xpsnr(_FilterMeter):
    filter = "xpsnr"
    inputs = (1, 0)  # its weights come from the first input

    def _most_bits(self, ref: Coding) -> int:
        return 14  # it holds samples as signed 16-bit numbers

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        """FFmpeg's one figure is that of the worst plane."""
        return {
            "xpsnr": [self._decibels(key, start) for key in self._notes] or [[]],
            "xpsnr-y": [self._decibels("xpsnr.y", start)],
        }


class _Vmaf(_FilterMeter):
    filter = "libvmaf"
    least_size = 33  # on smaller pictures it reads memory that it has not set, or crashes

    def _check(self, job: Job) -> None:
        super()._check(job)
        if (width := job.plan.width) in _UNSTEADY_WIDTHS:
            raise InputError(f"vmaf would differ from run to run on a picture {width} pixels wide; crop or enlarge it")
        self._needed = _VMAF_BYTES * width * job.plan.height + _SPARE_BYTES
        self._is_capped = resources.is_capped()
        self._check_memory()

    def _check_memory(self) -> None:
        """libvmaf crashes when an allocation fails, which happens only under `ulimit`."""
        if self._is_capped and (room := resources.memory()) < self._needed:
            raise MemoryError(f"vmaf needs {self._needed / 1e9:.2f} GB, and the limit leaves {room / 1e9:.2f} GB")

    def add(self, pair: Pair) -> None:
        self._check_memory()
        super().add(pair)

    def _most_bits(self, ref: Coding) -> int:
        """FFmpeg converts RGB for libvmaf, and the result depends on the depth."""
        return 16 if ref.matrix or (ref.bits or 16) > 8 else 8

    def _settings(self, threads: int, stack: ExitStack) -> dict[str, str]:
        """libvmaf waits for ever for a thread that it could not start, so under `ulimit -v` it gets none."""
        try:
            self._log = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cvvdp-"))) / "vmaf.csv"
        except OSError as error:
            raise EngineError(f"vmaf needs a temporary folder for its log: {error.strerror}; set TMPDIR") from error
        threads = 0 if self._is_capped else threads
        return {"log_path": str(self._log), "log_fmt": "csv", "n_threads": str(threads)}

    def measured(self, start: int) -> dict[str, list[list[float]]]:
        return {"vmaf": [self._plane("vmaf", start)]}

    def _end(self) -> None:
        """libvmaf writes its log as the graph is freed, and does not report a failure to do so."""
        super()._end()
        text = self._log.read_text() if self._log.exists() else ""
        rows = list(csv.DictReader(text.splitlines()))
        if len(rows) != self._graph.count or not text.endswith("\n"):
            raise EngineError(
                f"libvmaf could not write all of its log to {self._log.parent.parent}; the disk may be full, "
                "so free some space or set TMPDIR"
            )
        self._notes["vmaf"] = [float(row["vmaf"]) for row in rows]


METERS = {meter.filter: meter for meter in (_Psnr, _Ssim, _Xpsnr, _Vmaf)}
