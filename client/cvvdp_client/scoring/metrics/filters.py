"""VMAF, PSNR, SSIM and XPSNR by FFmpeg's own filters, pooled as FFmpeg pools them."""

import csv
import gc
import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from cvvdp_client.errors import EngineError, InputError
from cvvdp_client.resolving.job import Job
from cvvdp_client.scoring.metrics.repacking import Packing, Repacker, common_packing
from cvvdp_client.system import resources
from cvvdp_core.coding import Coding, Pair

_UNSTEADY_WIDTHS = [start + over for start in (32, 48, 64, 80) for over in (1, 2, 3, 4)]  # found by trial, for libvmaf
_VMAF_BYTES = 150  # for each pixel, at most, without threads
_SPARE_BYTES = 2**27  # of address space, which the C library reserves at once for any new thread


def _break_cycle(graph: av.filter.Graph) -> None:
    """A graph and its filters refer to each other. Emptying its lists of them frees it with its last reference.

    A run of the collector would do that too, but its cost grows with all that the process holds.
    """
    for part in gc.get_referents(graph):
        if isinstance(part, dict | list):
            part.clear()


class _FilterMeter:
    """Runs both sides through one filter, and keeps what it notes on each frame."""

    filter: str
    inputs = (0, 1)  # the filter's input for the test, and for the reference
    least_size = 1  # pixels each way

    def __init__(self, job: Job, threads: int, stack: ExitStack) -> None:
        self._name = self.filter.removeprefix("lib")
        self._check(job)
        plan, rate = job.plan, job.rate or Fraction(1)
        test, ref = (Packing(side.coding, side.facts.is_grey and not side.conversion) for side in job.sides)
        packing = common_packing(test, ref, (plan.height, plan.width), self._most_bits(ref.coding))
        self._packers = [Repacker(own, packing, job.resize) for own in (test, ref)]
        # The filters take the largest code for the peak. In the limited range, 8-bit 255 is 10-bit 1020, not 1023.
        self._peak_decibels = 20 * math.log10(_peak(ref.coding) / _peak(packing.coding))
        video = {
            "video_size": f"{plan.width}x{plan.height}",
            "pix_fmt": packing.pixel_format,
            "time_base": str(1 / rate),
            "frame_rate": str(rate),
        }
        self._notes: dict[str, list[float]] = defaultdict(list)
        self._count = 0
        settings = self._settings(threads, stack)
        stack.callback(self._free)
        with self._explained():
            graph = self._graph = av.filter.Graph()
            graph.threads = 1
            meter, sink = graph.add(self.filter, **settings), graph.add("buffersink")
            self._ends = [graph.add("buffer", **video), graph.add("buffer", **video), sink]
            for source, index in zip(self._ends, self.inputs, strict=False):
                source.link_to(meter, 0, index)
            meter.link_to(sink)
            graph.configure()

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

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except av.FFmpegError as error:
            raise EngineError(f"FFmpeg's filter {self.filter} failed: {error.strerror}") from error

    def _drain(self) -> None:
        with suppress(av.BlockingIOError, av.EOFError):
            while True:
                for key, value in self._ends[2].pull().metadata.items():
                    self._notes[key.removeprefix(f"lavfi.{self.filter}.")].append(float(value))

    def add(self, pair: Pair) -> None:
        with self._explained():
            for source, packer, planes in zip(self._ends, self._packers, pair, strict=False):
                frame = packer(planes)
                frame.pts = self._count
                source.push(frame)
            self._drain()
        self._count += 1

    def _free(self) -> None:
        vars(self).pop("_ends", None)
        if graph := vars(self).pop("_graph", None):
            _break_cycle(graph)

    def _measured(self) -> dict[str, list[list[float]]]:
        raise NotImplementedError

    def finish(self) -> dict[str, list[list[float]]]:
        with self._explained():
            for side in (0, 1):
                self._ends[side].push(None)
            self._drain()
        self._free()
        measured = self._measured()
        if any(len(plane) != self._count or np.isnan(plane).any() for planes in measured.values() for plane in planes):
            raise EngineError(f"FFmpeg's filter {self.filter} did not measure all {self._count} frames")
        return measured

    def _plane(self, key: str) -> list[float]:
        """The notes on luma, or on green where there is none."""
        return self._notes.get(key) or self._notes[key[:-1] + {"y": "g", "Y": "G"}[key[-1]]]

    def _decibels(self, values: list[float]) -> list[float]:
        return [value + self._peak_decibels for value in values]


def _peak(coding: Coding) -> float:
    """The signal of the largest code."""
    return (2**coding.bits - 1) / float(coding.levels()[1][0]) if coding.bits else 1


class _Psnr(_FilterMeter):
    filter = "psnr"

    def _measured(self) -> dict[str, list[list[float]]]:
        return {"psnr": [self._decibels(self._notes["psnr_avg"])], "psnr-y": [self._decibels(self._plane("psnr.y"))]}


class _Ssim(_FilterMeter):
    filter = "ssim"
    least_size = 32  # so that even 4:1:1 chroma holds a window of 8

    def _measured(self) -> dict[str, list[list[float]]]:
        return {"ssim": [self._notes["All"]], "ssim-y": [self._plane("Y")]}


class _Xpsnr(_FilterMeter):
    filter = "xpsnr"
    inputs = (1, 0)  # its weights come from the first input

    def _most_bits(self, ref: Coding) -> int:
        return 14  # it holds samples as signed 16-bit numbers

    def _measured(self) -> dict[str, list[list[float]]]:
        """FFmpeg's one figure is that of the worst plane."""
        return {
            "xpsnr": [*map(self._decibels, self._notes.values())],
            "xpsnr-y": [self._decibels(self._plane("xpsnr.y"))],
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

    def _measured(self) -> dict[str, list[list[float]]]:
        """libvmaf writes its log as the graph is freed, and does not report a failure to do so."""
        text = self._log.read_text() if self._log.exists() else ""
        rows = list(csv.DictReader(text.splitlines()))
        if len(rows) != self._count or not text.endswith("\n"):
            raise EngineError(
                f"libvmaf could not write all of its log to {self._log.parent.parent}; the disk may be full, "
                "so free some space or set TMPDIR"
            )
        return {"vmaf": [[float(row["vmaf"]) for row in rows]]}


METERS = {meter.filter: meter for meter in (_Psnr, _Ssim, _Xpsnr, _Vmaf)}
