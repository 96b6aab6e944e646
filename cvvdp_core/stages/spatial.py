"""The walk down the pyramid: each band's visual difference, pooled over pixels and, if asked, over channels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cvvdp_core.bands import BLUR_RADIUS, MAX_BANDS, band_gain
from cvvdp_core.calibration import EPSILON
from cvvdp_core.stages.arithmetic import spow, strip_rows
from cvvdp_core.stages.masking import Masking, Visibility
from cvvdp_core.stages.pyramid import Decompose, Expand, contrast, luminance
from cvvdp_core.stages.sensitivity import sensitivity

_STRIPPED_LEVELS = 2  # coarser levels fit in a cache whole
_MARGIN = BLUR_RADIUS + 4  # rows that a strip's own edge reaches, through the pyramid's filters and the blur


class Vision(NamedTuple):
    sensitivity: Tensor  # [B + 1, 4, 32], which also tells the number of bands
    masking: Masking
    strip: Tensor
    heat_weights: Tensor
    heat_norm: Tensor


def row_energy(difference: Tensor, epsilon: float = EPSILON) -> Tensor:
    """The mean along each row of spow(D, 2), which is D · (D + 2ε). [frame, 4, height]."""
    return (difference * (difference + 2 * epsilon)).mean(3)


def feature(energy: Tensor, epsilon: float = EPSILON, root: float = math.sqrt(EPSILON)) -> Tensor:
    """spow(the mean of the rows, ½), [frame, 4, 1]; in a form that does not cancel near zero."""
    mean = energy.mean(2, keepdim=True)
    return mean / (torch.sqrt(mean + epsilon) + root)


def band_heat(difference: Tensor, weights: Tensor, norm: Tensor) -> Tensor:
    """H_b: the norm over channels of the weighted D, [frame, 1, height, width]."""
    return spow(spow(difference * weights.reshape(4, 1, 1), norm).sum(1, keepdim=True), 1.0 / norm)


def base_difference(level: Tensor, row: Tensor) -> Tensor:
    """D of the base band: |C_test − C_ref| · S against the band's mean luminance, with no masking."""
    background = luminance(level).mean([3, 4], keepdim=True)
    both = contrast(level, background)
    return (both[0] - both[1]).abs() * sensitivity(background[1], row)


class Band(nn.Module):
    """One band-pass level, or a strip of it → its row energies, its heat (else the energies again), the next level."""

    __constants__ = ("index", "gain", "heat")

    def __init__(self, index: int, visibility: nn.Module, heat: bool) -> None:
        super().__init__()
        self.index, self.gain, self.heat = index, band_gain(index), heat
        self.decompose = Decompose()
        self.visibility = visibility

    def forward(self, level: Tensor, level_height: int, vision: Vision) -> tuple[Tensor, Tensor, Tensor]:
        both, background, next_level = self.decompose(level, level_height)
        difference = self.visibility(both, background, vision.sensitivity[self.index], self.gain, vision.masking)
        energy = row_energy(difference)
        if self.heat:
            return energy, band_heat(difference, vision.heat_weights[0], vision.heat_norm) / self.gain, next_level
        else:
            return energy, energy, next_level


class InStrips(nn.Module):
    """A `Band` run over overlapping strips of rows, with the same result. A GPU takes the level whole, with no loop."""

    __constants__ = ("margin",)

    def __init__(self, band: Band) -> None:
        super().__init__()
        self.band, self.margin = band, _MARGIN

    def forward(self, level: Tensor, level_height: int, vision: Vision) -> tuple[Tensor, Tensor, Tensor]:
        rows = strip_rows(int(vision.strip[0]), level.shape[1], level.shape[4])
        if rows >= level_height:
            energy, heat, next_level = self.band(level, level_height, vision)
        else:
            energies: list[Tensor] = []
            heats: list[Tensor] = []
            levels: list[Tensor] = []
            for index in range((level_height + rows - 1) // rows):
                skip = min(index * rows, self.margin)
                top = index * rows - skip
                part = self.band(level[:, :, :, top : top + skip + rows + self.margin], level_height, vision)
                energies.append(part[0][:, :, skip : skip + rows])
                heats.append(part[1][:, :, skip : skip + rows])
                levels.append(part[2][:, :, :, skip // 2 : (skip + rows) // 2])
            energy, heat, next_level = torch.cat(energies, 2), torch.cat(heats, 2), torch.cat(levels, 3)
        return energy, heat, next_level


class BaseBand(nn.Module):
    __constants__ = ("heat",)

    def __init__(self, heat: bool) -> None:
        super().__init__()
        self.heat = heat

    def forward(self, level: Tensor, vision: Vision) -> tuple[Tensor, Tensor]:
        difference = base_difference(level, vision.sensitivity[-1])
        features = feature(row_energy(difference))
        if self.heat:
            return features, band_heat(difference, vision.heat_weights[1], vision.heat_norm)
        else:
            return features, features


class Levels(nn.Module):
    """Level `index` and all below it → features [frame, 4, band], and heat [frame, 1, height, width] if asked.

    The levels nest, so the graph has a branch for each and no loop, which GPU providers run badly or not at all.
    """

    __constants__ = ("index", "heat")

    def __init__(self, visibility: nn.Module, heat: bool, index: int = 0) -> None:
        super().__init__()
        self.index, self.heat = index, heat
        band = Band(index, visibility, heat)
        self.band = InStrips(band) if index < _STRIPPED_LEVELS else band
        self.base = BaseBand(heat)
        self.coarser = Levels(visibility, heat, index + 1) if index + 1 < MAX_BANDS else self.base
        self.expand = Expand(1)

    def forward(self, level: Tensor, vision: Vision) -> tuple[Tensor, Tensor]:
        energy, heat, next_level = self.band(level, level.shape[3], vision)
        if vision.sensitivity.shape[0] > self.index + 2:
            features, coarse_heat = self.coarser(next_level, vision)
        else:
            features, coarse_heat = self.base(next_level, vision)
        features = torch.cat([feature(energy), features], 2)
        if self.heat:
            return features, heat + self.expand(coarse_heat, level.shape[3], level.shape[4])
        else:
            return features, features


def _pictures(channels: Tensor, size: Tensor) -> Tensor:
    return channels.reshape(2, -1, 4, int(size[0]), int(size[1]))


class SpatialStage(nn.Module):
    """Channels [2, frame·4, pixel] → features [4, frame, band]."""

    def __init__(self, visibility: nn.Module | None = None) -> None:
        super().__init__()
        self.levels = Levels(visibility or Visibility(), heat=False)

    def forward(self, channels: Tensor, size: Tensor, rows: Tensor, masking: Masking, strip: Tensor) -> Tensor:
        return self.levels(_pictures(channels, size), Vision(rows, masking, strip, strip, strip))[0].transpose(0, 1)


class HeatmapStage(nn.Module):
    """As `SpatialStage`, and the error at each pixel [frame, height, width] before the JOD regression."""

    def __init__(self) -> None:
        super().__init__()
        self.levels = Levels(Visibility(), heat=True)

    def forward(
        self, channels: Tensor, size: Tensor, rows: Tensor, masking: Masking, strip: Tensor, weights: Tensor, norm: Tensor
    ) -> tuple[Tensor, Tensor]:
        features, heat = self.levels(_pictures(channels, size), Vision(rows, masking, strip, weights, norm))
        return features.transpose(0, 1), heat[:, 0]
