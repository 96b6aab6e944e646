"""ColorVideoVDP from the display's signal to JOD. `Model.forward` is the definition that every engine is held to."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from cvvdp_core import bands, csf, pooling, temporal
from cvvdp_core.ablations import Ablation
from cvvdp_core.calibration import Calibration, Masking
from cvvdp_core.display import Display, Emission
from cvvdp_core.steps.contrast import contrast, luminance
from cvvdp_core.steps.display import emitted_dkl
from cvvdp_core.steps.masking import base_difference
from cvvdp_core.steps.pooling import band_heat, coarser_weight, feature, weighted_energy
from cvvdp_core.steps.pyramid import Expand, Reduce
from cvvdp_core.steps.sensitivity import sensitivity
from cvvdp_core.steps.temporal import TemporalChannels

_BLOCK_PIXELS = 2**21  # in a block of all items; the backward pass keeps about 1 kB for each
_MOST_FRAMES = 32  # in a block, since the temporal filter's matrix grows with its square

Signal = Sequence[Tensor | tuple[Tensor, Tensor]]  # frames, each with the test and then the reference
Step = Callable[..., Tensor]  # takes the number of a block's first frame, and its frames of each clip


class Numbers(NamedTuple):
    """What a Plan holds, as tensors, so that gradients can reach the calibration."""

    emission: Emission
    taps: Tensor  # [4, N]
    sensitivity: Tensor  # [B + 1, 4, 32]
    masking: Masking
    calibration: Calibration

    @property
    def history(self) -> int:
        return self.taps.shape[1] - 1


class Model(nn.Module):
    """Each side goes through the steps alone, so that no gradient is found for a reference that needs none."""

    def __init__(self, ablation: Ablation | None = None, block_frames: int | None = None) -> None:
        super().__init__()
        self.ablation, self.block_frames = ablation or Ablation(), block_frames
        self.temporal, self.reduce, self.expand, self.expand_heat = TemporalChannels(), Reduce(4), Expand(4), Expand(1)
        self.encode, self.mask = self.ablation.steps()

    def forward(
        self, signal: Signal, numbers: Numbers, warm_up: Sequence[int] = (), weights: Tensor | None = None
    ) -> Tensor:
        """JOD [item], from frames of R′G′B′ [side, item, 3, height, width].

        The temporal filters need N − 1 frames before the first that is scored. `warm_up` lists the frames that stand
        in for those; without it, they are the first of `signal`. `weights` [item, frame, 1, height, width] scale each
        pixel's share in the pooling.
        """

        def band_features(first: int, test: Tensor, ref: Tensor) -> Tensor:
            count, features = len(test) - numbers.history, []
            weight = None if weights is None else weights[:, first : first + count].flatten(0, 1)
            for difference in self.differences(test, ref, numbers):
                features.append(feature(weighted_energy(difference, weight), difference[None]))
                weight = None if weight is None else coarser_weight(weight)
            return torch.cat(features, 2).unflatten(0, (-1, count))

        blocks = self._in_blocks(band_features, self.light(signal, numbers, warm_up), numbers.history)
        return self.pool(torch.cat(blocks, 1).transpose(1, 2), numbers)

    def light(self, signal: Signal, numbers: Numbers, warm_up: Sequence[int]) -> list[list[Tensor]]:
        """Each side's frames in DKL, the warm-up included."""

        def emit(_: int, v: Tensor) -> Tensor:
            return emitted_dkl(v.flatten(0, 1), numbers.emission).reshape(v.shape)

        blocks = (self._in_blocks(emit, [[frame[side] for frame in signal]]) for side in range(2))
        sides = ([frame for block in side for frame in block] for side in blocks)
        return [[dkl[index] for index in warm_up] + dkl for dkl in sides]

    def channels(self, dkl: Tensor, numbers: Numbers) -> Tensor:
        """One side's first level [1, item·F, 4, height, width], from its DKL [N − 1 + F, item, 3, height, width]."""
        return self.temporal(dkl[:, None], numbers.taps)

    def differences(self, test: Tensor, ref: Tensor, numbers: Numbers) -> Iterator[Tensor]:
        """Each band's visual difference D [item·F, 4, height, width], from both sides' DKL."""
        levels: Sequence[Tensor] = [self.channels(side, numbers) for side in (test, ref)]
        for band, table in enumerate(numbers.sensitivity[:-1]):
            contrasts, backgrounds, levels = zip(*map(self._split, levels), strict=True)
            s = sensitivity(backgrounds[1], table)
            yield self.mask(*(self.encode(c, s, bands.band_gain(band)) for c in contrasts), numbers.masking)
        yield base_difference(torch.cat(list(levels)), numbers.sensitivity[-1])

    def _split(self, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A level → its contrast, the luminance behind that, and the next level."""
        coarser = self.reduce(level)
        smooth = self.expand(coarser, *level.shape[-2:])
        background = luminance(smooth)
        return contrast(level - smooth, background).squeeze(0), background.squeeze(0), coarser

    def pool(self, features: Tensor, numbers: Numbers) -> Tensor:
        """JOD [item], from features [item, 4, frame, band]. An image has no transient channel."""
        return pooling.jod(features[:, : 4 if numbers.history else 3], numbers.calibration)

    def heat_map(self, signal: Signal, numbers: Numbers, warm_up: Sequence[int] = ()) -> Tensor:
        """(10 − JOD) / 10 at each pixel, [item, frame, height, width] (section 3.10)."""
        values = numbers.calibration
        band_pass, base = pooling.heat_weights(values, is_image=not numbers.history)

        def heat(_: int, test: Tensor, ref: Tensor) -> Tensor:
            *finer, coarsest = self.differences(test, ref, numbers)
            total = band_heat(coarsest, base, values.beta_tch)
            for band, difference in reversed(list(enumerate(finer))):
                own = band_heat(difference, band_pass, values.beta_tch) / bands.band_gain(band)
                total = own + self.expand_heat(total[None], *own.shape[-2:])[0]
            return total[:, 0].unflatten(0, (test.shape[1], -1))

        blocks = self._in_blocks(heat, self.light(signal, numbers, warm_up), numbers.history)
        return pooling.jod_loss(torch.cat(blocks, 1), values) / 10

    def prepare(self, display: Display, fps: float | None, calibration: Calibration, like: Tensor) -> Numbers:
        """The numbers for frames of the size, type and device of `like`, to which the model moves too."""
        self.to(like.device, like.dtype)
        tensor, ablation = partial(torch.as_tensor, dtype=like.dtype, device=like.device), self.ablation
        transfer, *light = display.emission()
        taps = temporal.taps(fps, calibration.map(lambda value: torch.as_tensor(value).numpy(force=True)))
        table = csf.log_sensitivity(bands.frequencies(display.pixels_per_degree, *like.shape[-2:]))
        values = calibration.map(tensor)
        return Numbers(
            Emission(transfer, *map(tensor, light)),
            tensor(ablation.taps(taps)),
            tensor(ablation.sensitivity(table)) + values.log_sensitivity_gain(),
            ablation.masking_parameters(values.masking()),
            values,
        )

    def block_length(self, frame: Tensor) -> int:
        return self.block_frames or max(min(_BLOCK_PIXELS // frame[:, 0].numel(), _MOST_FRAMES), 1)

    def _in_blocks(self, step: Step, clips: Sequence[Sequence[Tensor]], history: int = 0) -> list[Tensor]:
        """`step` on the clips' stacked frames, a block at a time. Each block also gets the `history` frames before it.

        With several blocks, the backward pass computes each again, so that it holds only one block's values.
        """
        block = self.block_length(clips[0][0])
        starts = range(0, len(clips[0]) - history, block)

        def run(first: int, *windows: Sequence[Tensor]) -> Tensor:
            return step(first, *map(torch.stack, map(list, windows)))

        forget = len(starts) > 1 and torch.is_grad_enabled()
        each = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False) if forget else run
        return [each(start, *(clip[start : start + history + block] for clip in clips)) for start in starts]
