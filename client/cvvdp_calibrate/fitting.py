"""Fits the parameters to rated pairs, as in the paper's "Metric validation".

The pooling and regression parameters come after the features, so they are fitted on cached ones.
The others need the pixels, and are fitted end to end on random half-second pieces. The two alternate.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from cvvdp_client.ratings import statistics
from cvvdp_core import pooling
from cvvdp_core.calibration import Calibration
from cvvdp_core.config import PARAMETER_LIMITS
from cvvdp_core.display import Display
from cvvdp_core.errors import InputError
from cvvdp_core.model import Model

PIECE_SECONDS = 0.5
_FEATURE_EPOCHS = 50  # to each one end to end
_RESTRAINT = 1e-5  # keeps a parameter that the ratings say nothing about where it was
_DAMPING = 1e-3  # of the first end-to-end step
_TRIES = 3  # of ever shorter steps, in one round
_POOLING = ("ch_trans_w", "baseband_weight", "image_int", "jod_a", "jod_exp")  # fitted as logarithms
_VISION = {
    "sensitivity_correction": 8.0,
    "mask_p": 1.0,
    "mask_q": 1.0,
    "mask_c": 1.0,
    "xcm_weights": 2.0,
    "d_max": 1.0,
}  # with their scales


class Example(Protocol):
    jod: float
    fps: float | None
    display: Display

    def features(self, calibration: Calibration) -> np.ndarray:
        """Of the whole clip."""

    def piece(self, first: int, count: int) -> list[Tensor]:
        """Those frames' signal as `Model` takes it, after the frames that warm the temporal filters up."""


class Agreement(NamedTuple):
    rmse: float
    plcc: float | None  # None for fewer than three pairs, or equal ones
    srocc: float | None


def agreement(predicted: Sequence[float], rated: Sequence[float]) -> Agreement:
    rmse = statistics.rmse(predicted, rated)
    if len(rated) < 3 or not (np.ptp(predicted) and np.ptp(rated)):
        return Agreement(rmse, None, None)
    return Agreement(rmse, statistics.plcc(predicted, rated), statistics.srocc(predicted, rated))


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
        self._origin = {name: value.detach().clone() for name, value in self.pooling.items()}
        self.vision = {name: (values[name] / scale).requires_grad_() for name, scale in _VISION.items()}
        self.all = [*self.pooling.values(), *self.vision.values()]

    def current(self) -> Calibration:
        values = {name: value.exp() for name, value in self.pooling.items()}
        values |= {name: value * _VISION[name] for name, value in self.vision.items()}
        values = {name: value.clamp(*PARAMETER_LIMITS[name]) for name, value in values.items()}
        weights = torch.cat([self._start.channel_weights[:3], values.pop("ch_trans_w")[None]])
        return replace(self._start, channel_weights=weights, **values)

    def drift(self) -> Tensor:
        return (
            torch.cat([(value - self._origin[name]).flatten() for name, value in self.pooling.items()]).square().sum()
        )

    def frozen(self) -> Calibration:
        return self.current().map(lambda value: value.detach().numpy().copy())


def _fit_pooling(parameters: _Parameters, features: list[np.ndarray], rated: list[float]) -> Tensor:
    """Returns the residuals. Clips of one shape are pooled together."""
    shapes = defaultdict(list)
    for index, each in enumerate(features):
        shapes[each.shape].append(index)
    groups = [
        (torch.tensor(np.stack([features[i] for i in same])).double(), torch.tensor([rated[i] for i in same]).double())
        for same in shapes.values()
    ]

    def residuals() -> Tensor:
        values = parameters.current()
        return torch.cat([pooling.jod(batch, values) - jods for batch, jods in groups])

    # Every epoch sees all pairs, so a second-order method applies, and converges within its share of them.
    fitted = list(parameters.pooling.values())
    optimiser = torch.optim.LBFGS(fitted, max_iter=_FEATURE_EPOCHS, line_search_fn="strong_wolfe")

    def epoch() -> Tensor:
        optimiser.zero_grad()
        loss = residuals().square().mean() + _RESTRAINT * parameters.drift()
        loss.backward(inputs=fitted)
        return loss

    optimiser.step(epoch)
    return residuals().detach()[np.argsort(np.concatenate(list(shapes.values())))]


def _jacobian(
    parameters: _Parameters,
    examples: Sequence[Example],
    features: list[np.ndarray],
    random: np.random.Generator,
    device: str,
) -> Tensor:
    """How each pair's JOD moves with each parameter, [pair, parameter], from a random piece of it."""
    model, rows = Model(), []
    for example, whole in zip(examples, features, strict=True):
        count = min(max(round(PIECE_SECONDS * (example.fps or 0)), 1), whole.shape[1])
        frames = [v.to(device) for v in example.piece(int(random.integers(whole.shape[1] - count + 1)), count)]
        jod = model(frames, model.prepare(example.display, example.fps, parameters.current(), frames[0]))
        rows.append(parameters_to_vector(torch.autograd.grad(jod, parameters.all, materialize_grads=True)))
    return torch.stack(rows)


def fit(
    examples: Sequence[Example],
    features: list[np.ndarray],
    start: Calibration,
    rounds: int,
    seed: int = 0,
    device: str = "cpu",
    on_round: Callable[[int, float], None] = lambda *_: None,
) -> Calibration:
    """`features` are the examples' under `start`. With no rounds, only the pooling is fitted.

    A round is one pass end to end, and a Levenberg–Marquardt step. There are few parameters and they trade off
    against each other, which gradient descent follows only very slowly. A step that does not help is taken back.
    """
    parameters, random, rated = _Parameters(start), np.random.default_rng(seed), [example.jod for example in examples]

    def refit() -> tuple[list[np.ndarray], Tensor]:
        values = parameters.frozen()
        features = [example.features(values) for example in examples]
        return features, _fit_pooling(parameters, features, rated)

    residuals = _fit_pooling(parameters, features, rated)
    damping = _DAMPING
    on_round(0, float(residuals.square().mean().sqrt()))
    for done in range(1, rounds + 1):
        slopes, before = (
            _jacobian(parameters, examples, features, random, device),
            parameters_to_vector(parameters.all).detach(),
        )
        for _ in range(_TRIES):
            curvature = slopes.T @ slopes + len(examples) * damping * torch.eye(len(before))
            vector_to_parameters(before - torch.linalg.solve(curvature, slopes.T @ residuals), parameters.all)
            trial = refit()
            if trial[1].norm() < residuals.norm():
                (features, residuals), damping = trial, damping / 4
                break
            vector_to_parameters(before.clone(), parameters.all)
            damping *= 4
        on_round(done, float(residuals.square().mean().sqrt()))
    return parameters.frozen()
