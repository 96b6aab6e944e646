"""Fits the parameters to rated pairs, as in the paper's "Metric validation".

The pooling and regression parameters come after the features, so they are fitted on cached ones, in large steps.
The others need the pixels, and take small steps on random half-second pieces. The two alternate.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from cvvdp_core import pooling
from cvvdp_core.calibration import Calibration
from cvvdp_core.config import PARAMETER_LIMITS
from cvvdp_core.errors import InputError
from cvvdp_core.metric import Observer

PIECE_SECONDS = 0.5
_FEATURE_EPOCHS = 50  # to each one end to end
_BATCH = 4  # pieces to a step
_POOLING = ("ch_trans_w", "baseband_weight", "image_int", "jod_a", "jod_exp")  # fitted as logarithms
_VISION = {"sensitivity_correction": 8.0, "mask_p": 1.0, "mask_q": 1.0, "mask_c": 1.0, "xcm_weights": 2.0, "d_max": 1.0}  # with their scales


class Piece(NamedTuple):
    frames: Sequence[Tensor]  # as `Observer` takes them
    taps: np.ndarray
    ppd: float


class Example(Protocol):
    jod: float
    fps: float | None

    def features(self, calibration: Calibration) -> np.ndarray:
        """Of the whole clip."""

    def piece(self, first: int, count: int) -> Piece: ...


class Agreement(NamedTuple):
    rmse: float
    plcc: float | None  # None for fewer than three pairs, or equal ones
    srocc: float | None


def agreement(predicted: Sequence[float], rated: Sequence[float]) -> Agreement:
    rmse = float(np.sqrt(np.mean(np.subtract(predicted, rated) ** 2)))
    if len(rated) < 3 or not (np.ptp(predicted) and np.ptp(rated)):
        return Agreement(rmse, None, None)
    return Agreement(rmse, float(stats.pearsonr(predicted, rated)[0]), float(stats.spearmanr(predicted, rated)[0]))


def held_out_scenes(scenes: Sequence[str], share: float, seed: int) -> set[str]:
    """Whole scenes, so that no picture is on both sides; at least one, and never all."""
    names = sorted(set(scenes))
    if len(names) < 2:
        raise InputError("a split by scene needs at least two scenes; without a `scene` column, each reference is one")
    count = min(max(round(share * len(names)), 1), len(names) - 1)
    return {names[index] for index in np.random.default_rng(seed).permutation(len(names))[:count]}


class _Parameters:
    def __init__(self, start: Calibration) -> None:
        self._start = start.map(torch.tensor)
        values = dict(self._start.items(), ch_trans_w=self._start.channel_weights[3])
        self.pooling = {name: values[name].clamp(min=1e-6).log().requires_grad_() for name in _POOLING}
        self.vision = {name: (values[name] / scale).requires_grad_() for name, scale in _VISION.items()}

    def current(self) -> Calibration:
        values = {name: value.exp() for name, value in self.pooling.items()}
        values |= {name: value * _VISION[name] for name, value in self.vision.items()}
        values = {name: value.clamp(*PARAMETER_LIMITS[name]) for name, value in values.items()}
        weights = torch.cat([self._start.channel_weights[:3], values.pop("ch_trans_w")[None]])
        return replace(self._start, channel_weights=weights, **values)

    def frozen(self) -> Calibration:
        return self.current().map(lambda value: value.detach().numpy().copy())


def _fit_pooling(parameters: _Parameters, optimiser: torch.optim.Optimizer, features: list[np.ndarray], rated: list[float]) -> float:
    """Returns the RMSE. Clips of one shape are pooled together."""
    shapes = defaultdict(list)
    for index, each in enumerate(features):
        shapes[each.shape].append(index)
    groups = [(torch.tensor(np.stack([features[i] for i in same])).double(), torch.tensor([rated[i] for i in same])) for same in shapes.values()]

    def error() -> Tensor:
        values = parameters.current()
        return torch.cat([pooling.jod(batch, values) - jods for batch, jods in groups]).square().mean()

    for _ in range(_FEATURE_EPOCHS):
        optimiser.zero_grad()
        error().backward(inputs=list(parameters.pooling.values()))
        optimiser.step()
    return float(error().detach().sqrt())


def _fit_vision(
    parameters: _Parameters,
    optimiser: torch.optim.Optimizer,
    examples: Sequence[Example],
    features: list[np.ndarray],
    random: np.random.Generator,
    device: str,
) -> None:
    observer, cached = Observer(), parameters.frozen()
    for batch in np.array_split(random.permutation(len(examples)), -(-len(examples) // _BATCH)):
        optimiser.zero_grad()
        for index in batch:
            example, whole = examples[index], features[index].astype(float)
            count = min(max(round(PIECE_SECONDS * (example.fps or 0)), 1), whole.shape[1])
            first = int(random.integers(whole.shape[1] - count + 1))
            # The rating is of the whole clip, and a piece is better or worse than that by what the features say.
            target = example.jod + pooling.jod(whole[:, first : first + count], cached) - pooling.jod(whole, cached)
            frames, taps, ppd = example.piece(first, count)
            values = parameters.current().map(lambda value: value.float().to(device))
            jod = observer([frame.to(device) for frame in frames], taps, ppd, values)
            ((jod - float(target)).square().sum() / len(batch)).backward()
        optimiser.step()


def fit(
    examples: Sequence[Example],
    start: Calibration,
    rounds: int,
    seed: int = 0,
    device: str = "cpu",
    on_round: Callable[[int, float], None] = lambda *_: None,
) -> Calibration:
    """The parameters with the least RMSE on `examples` after any round. With no rounds, only the pooling is fitted."""
    parameters, random, rated = _Parameters(start), np.random.default_rng(seed), [example.jod for example in examples]
    quick, slow = torch.optim.Adam(parameters.pooling.values(), 0.02), torch.optim.Adam(parameters.vision.values(), 0.01)
    features = [example.features(start) for example in examples]
    best = agreement([pooling.jod(each.astype(float), start) for each in features], rated).rmse, start
    for done in range(rounds + 1):
        if done:
            slow.param_groups[0]["lr"] = 0.01 * (1 - (done - 1) / rounds)
            _fit_vision(parameters, slow, examples, features, random, device)
            values = parameters.frozen()
            features = [example.features(values) for example in examples]
        rmse = _fit_pooling(parameters, quick, features, rated)
        on_round(done, rmse)
        if rmse < best[0]:
            best = rmse, parameters.frozen()
    return best[1]
