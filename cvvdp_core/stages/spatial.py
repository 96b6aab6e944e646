"""The walk down the pyramid: each band's visual difference, pooled over pixels and, if asked, over channels."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cvvdp_core.bands import BLUR_RADIUS, MAX_BANDS, band_gain
from cvvdp_core.calibration import EPSILON
from cvvdp_core.stages.arithmetic import spow
from cvvdp_core.stages.masking import Masking, Visibility
from cvvdp_core.stages.pyramid import Decompose, Expand, contrast, luminance
from cvvdp_core.stages.sensitivity import sensitivity

_TILED_LEVELS = 2  # coarser levels fit in a cache whole
_MARGIN = BLUR_RADIUS + 4  # how far a tile's own edge reaches, through the pyramid's filters and the blur


class Vision(NamedTuple):
    sensitivity: Tensor  # [B + 1, 4, 32], which also tells the number of bands
    masking: Masking
    tile: Tensor
    heat_weights: Tensor
    heat_norm: Tensor


def energy(difference: Tensor, epsilon: float = EPSILON) -> Tensor:
    """spow(D, 2), which is D · (D + 2ε)."""
    return difference * (difference + 2 * epsilon)


def total(squares: Tensor) -> Tensor:
    """[frame, 4, 1]. Summing each row first keeps single precision accurate."""
    return squares.sum(3).sum(2, keepdim=True)


def feature(sums: Tensor, level: Tensor, epsilon: float = EPSILON, root: float = math.sqrt(EPSILON)) -> Tensor:
    """spow(the mean over the level's pixels, ½), in a form that does not cancel near zero."""
    mean = sums / float(level.shape[3] * level.shape[4])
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
    """One band-pass level, or a tile of it → its energy, its heat (else the energy again), and the next level."""

    __constants__ = ("index", "gain", "heat")

    def __init__(self, index: int, visibility: nn.Module, heat: bool) -> None:
        super().__init__()
        self.index, self.gain, self.heat = index, band_gain(index), heat
        self.decompose = Decompose()
        self.visibility = visibility

    def forward(self, level: Tensor, level_height: int, vision: Vision) -> tuple[Tensor, Tensor, Tensor]:
        both, background, next_level = self.decompose(level, level_height)
        difference = self.visibility(both, background, vision.sensitivity[self.index], self.gain, vision.masking)
        squares = energy(difference)
        if self.heat:
            return squares, band_heat(difference, vision.heat_weights[0], vision.heat_norm) / self.gain, next_level
        else:
            return squares, squares, next_level


class Whole(nn.Module):
    """A `Band` with its energy summed over the pixels."""

    __constants__ = ("heat",)

    def __init__(self, band: Band) -> None:
        super().__init__()
        self.band, self.heat = band, band.heat

    def forward(self, level: Tensor, vision: Vision) -> tuple[Tensor, Tensor, Tensor]:
        squares, heat, next_level = self.band(level, level.shape[3], vision)
        if self.heat:
            return total(squares), heat, next_level
        else:
            return total(squares), total(squares), next_level


def _tile_size(size: int, largest: int) -> int:
    """Even, and such that the tiles are nearly equal."""
    count = (size + largest - 1) // largest
    return (size + 2 * count - 1) // (2 * count) * 2


class Tiled(nn.Module):
    """The same as `Whole`, in overlapping tiles that fit a CPU's cache. A GPU takes the level whole, with no loop."""

    __constants__ = ("margin", "heat")

    def __init__(self, band: Band) -> None:
        super().__init__()
        self.whole, self.band, self.heat, self.margin = Whole(band), band, band.heat, _MARGIN

    def forward(self, level: Tensor, vision: Vision) -> tuple[Tensor, Tensor, Tensor]:
        height, width, side = level.shape[3], level.shape[4], int(vision.tile[0])
        if max(height, width) <= side:
            sums, heat, next_level = self.whole(level, vision)
        else:
            rows = _tile_size(height, side)
            parts: list[Tensor] = []
            heats: list[Tensor] = []
            levels: list[Tensor] = []
            for index in range((height + rows - 1) // rows):
                strip = self._strip(level, index * rows, rows, _tile_size(width, side), vision)
                parts.append(strip[0])
                heats.append(strip[1])
                levels.append(strip[2])
            sums, heat, next_level = torch.cat(parts, 2).sum(2, keepdim=True), torch.cat(heats, 2), torch.cat(levels, 3)
        return sums, heat, next_level

    def _strip(self, level: Tensor, y: int, rows: int, columns: int, vision: Vision) -> tuple[Tensor, Tensor, Tensor]:
        parts: list[Tensor] = []
        heats: list[Tensor] = []
        levels: list[Tensor] = []
        for index in range((level.shape[4] + columns - 1) // columns):
            x = index * columns
            top, left = min(y, self.margin), min(x, self.margin)
            tile = level[:, :, :, y - top : y + rows + self.margin, x - left : x + columns + self.margin]
            squares, heat, next_level = self.band(tile, level.shape[3], vision)
            parts.append(total(squares[:, :, top : top + rows, left : left + columns]))
            if self.heat:
                heats.append(heat[:, :, top : top + rows, left : left + columns])
            else:
                heats.append(squares[:, :, :1, :1])
            levels.append(next_level[:, :, :, top // 2 : (top + rows) // 2, left // 2 : (left + columns) // 2])
        return torch.cat(parts, 2), torch.cat(heats, 3), torch.cat(levels, 4)


class BaseBand(nn.Module):
    __constants__ = ("heat",)

    def __init__(self, heat: bool) -> None:
        super().__init__()
        self.heat = heat

    def forward(self, level: Tensor, vision: Vision) -> tuple[Tensor, Tensor]:
        difference = base_difference(level, vision.sensitivity[-1])
        features = feature(total(energy(difference)), level)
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
        self.band = Tiled(band) if index < _TILED_LEVELS else Whole(band)
        self.base = BaseBand(heat)
        self.coarser = Levels(visibility, heat, index + 1) if index + 1 < MAX_BANDS else self.base
        self.expand = Expand(1)

    def forward(self, level: Tensor, vision: Vision) -> tuple[Tensor, Tensor]:
        sums, heat, next_level = self.band(level, vision)
        if vision.sensitivity.shape[0] > self.index + 2:
            features, coarse_heat = self.coarser(next_level, vision)
        else:
            features, coarse_heat = self.base(next_level, vision)
        features = torch.cat([feature(sums, level), features], 2)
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

    def forward(self, channels: Tensor, size: Tensor, rows: Tensor, masking: Masking, tile: Tensor) -> Tensor:
        return self.levels(_pictures(channels, size), Vision(rows, masking, tile, tile, tile))[0].transpose(0, 1)


class HeatmapStage(nn.Module):
    """As `SpatialStage`, and the error at each pixel [frame, height, width] before the JOD regression."""

    def __init__(self) -> None:
        super().__init__()
        self.levels = Levels(Visibility(), heat=True)

    def forward(
        self,
        channels: Tensor,
        size: Tensor,
        rows: Tensor,
        masking: Masking,
        tile: Tensor,
        weights: Tensor,
        norm: Tensor,
    ) -> tuple[Tensor, Tensor]:
        features, heat = self.levels(_pictures(channels, size), Vision(rows, masking, tile, weights, norm))
        return features.transpose(0, 1), heat[:, 0]
