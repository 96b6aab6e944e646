"""The public torch module: the model behind checks of its arguments, as a metric and a loss."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from cvvdp_core import temporal
from cvvdp_core.ablations import Ablation
from cvvdp_core.config import AnyDisplay, Config, ConfigPaths
from cvvdp_core.display import LIMITS
from cvvdp_core.errors import InputError, unknown
from cvvdp_core.limits import check_rate, checked_number
from cvvdp_core.loss.assignments import NAMES, check_assignment, comparable
from cvvdp_core.loss.compiling import Compilable
from cvvdp_core.loss.evaluator import Evaluator
from cvvdp_core.loss.layout import arranged, arranged_mask, as_given
from cvvdp_core.presets import DEFAULT_DISPLAY


class ColorVideoVDP(nn.Module):
    """The quality of each test item against its reference, in JOD: 10 for no visible difference, less for more.

    It works on the device of its inputs, in their precision but at least single. Casting or moving it changes nothing.
    Its settings are fixed when it is made, and assigning another value to one is an error.

    Args:
        display: a preset, a display from `config_paths`, or a `Display`.
        pix_per_deg: replaces the display's geometry.
        temp_padding: "replicate" or "symmetric".
        config_paths: files or folders of display models, colour spaces and parameters.
        block_frames: how many frames' intermediate values the backward pass holds at once.
        encoding: "multiplicative", or the ablation "additive".
        masking: "mutual", or the ablations "transducer" and "similarity".
        without: any of "transient", "cross-masking", "chromatic", "masking", "csf" and "saturation".

    >>> ref = torch.rand(2, 3, 32, 32)
    >>> ColorVideoVDP(display="standard_fhd")(ref, ref)
    tensor([10., 10.])
    """

    def __init__(
        self,
        display: AnyDisplay = DEFAULT_DISPLAY,
        *,
        pix_per_deg: float | None = None,
        temp_padding: str = "replicate",
        config_paths: ConfigPaths = (),
        block_frames: int | None = None,
        encoding: str = "multiplicative",
        masking: str = "mutual",
        without: Iterable[str] | str = (),
    ) -> None:
        super().__init__()
        if temp_padding not in temporal.PADDINGS:
            raise unknown("temp_padding", temp_padding, temporal.PADDINGS)
        if block_frames is not None:
            block_frames = int(checked_number("block_frames", block_frames, 1, 1e9))
        config = Config(config_paths, warnings.warn)
        self._display, self._padding = config.display(display), temp_padding
        if pix_per_deg is not None:
            self._display = replace(
                self._display, fixed_ppd=checked_number("pix_per_deg", pix_per_deg, *LIMITS["fixed_ppd"])
            )
        ablation = Ablation(encoding, masking, frozenset([without] if isinstance(without, str) else without))
        calibration = ablation.calibration(config.calibration())
        self._score = Compilable(Evaluator(self._display, calibration, ablation, self._padding, block_frames))
        self._settings = {
            "display": comparable(display),
            "display_name": comparable(self._display.name),
            "pix_per_deg": comparable(pix_per_deg),
            "temp_padding": comparable(temp_padding),
            "config_paths": comparable(config_paths),
            "block_frames": comparable(block_frames),
            "encoding": comparable(encoding),
            "masking": comparable(masking),
            "without": comparable(ablation.without),
        }
        self._check_attributes()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in NAMES and "_settings" in vars(self):
            check_assignment(name, value, self._settings)
        super().__setattr__(name, value)

    def _check_attributes(self) -> None:
        """Finds the changes that do not pass through `__setattr__`, such as class attributes and buffers."""
        for name in NAMES:
            if hasattr(self, name):
                check_assignment(name, getattr(self, name), self._settings)

    def forward(
        self,
        test: Tensor,
        ref: Tensor,
        fps: float | None = None,
        *,
        dim_order: str | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """JOD [B], from [B, C, H, W] or, with `fps`, [B, F, C, H, W]; or a scalar, from [C, H, W] or [H, W].

        Values are display-encoded in 0…1, or cd/m² on a linear display. C is 1 or 3. One reference may serve a batch.
        `dim_order` names the axes of any other arrangement, such as "BCFHW" or "HWC".
        `mask` weighs each pixel against the others of its item. It is [H, W], or has the test's axes with one channel.
        """
        if not torch.compiler.is_compiling():
            self._check_attributes()
        test, ref, order = arranged(test, ref, dim_order)
        jod = self._score(test, ref, mask if mask is None else arranged_mask(mask, test, order), _rate(test, fps))
        return jod if "B" in order else jod[0]

    def loss(
        self,
        test: Tensor,
        ref: Tensor,
        fps: float | None = None,
        *,
        dim_order: str | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """10 − JOD, for each item."""
        weighing = {} if mask is None else {"mask": mask}  # a subclass's `forward` need not take one
        return 10 - self(test, ref, fps, dim_order=dim_order, **weighing)

    def heatmap(self, test: Tensor, ref: Tensor, fps: float | None = None, *, dim_order: str | None = None) -> Tensor:
        """The raw heat map, (10 − JOD) / 10 at each pixel, with the test's axes except C. Gradients flow through it."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.heatmap)(test, ref, fps, dim_order=dim_order)
        self._check_attributes()
        test, ref, order = arranged(test, ref, dim_order)
        return as_given(self._score.evaluator.heat_map(test, ref, _rate(test, fps)), order)

    def extra_repr(self) -> str:
        """The display, and each choice that is not the default."""
        ablation = self._score.evaluator.ablation
        choices: dict[str, tuple[object, object]] = {
            "pix_per_deg": (self._display.fixed_ppd, None),
            "temp_padding": (self._padding, "replicate"),
            "block_frames": (self._score.evaluator.block_frames, None),
            "encoding": (ablation.encoding, Ablation.encoding),
            "masking": (ablation.masking, Ablation.masking),
            "without": (sorted(ablation.without), []),
        }
        chosen = [f"{name}={value!r}" for name, (value, default) in choices.items() if value != default]
        return ", ".join([f"display={self._display.name!r}", *chosen])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_model" in self._modules:  # pickled by a release in which the model was a submodule
            model: Any = self._modules.pop("_model")
            settings = state["_calibration"], model.ablation, self._padding, model.block_frames
            self._score = Compilable(Evaluator(self._display, *settings))
        if "_settings" not in state:  # pickled by a release that did not check assignments
            self._settings = {name: comparable(state[name]) for name in NAMES if name in state}


def _rate(test: Tensor, fps: float | None) -> float | None:
    """None for images."""
    if test.shape[1] == 1:
        return None
    if fps is None:
        raise InputError("video needs fps")
    check_rate(fps, advice="")
    return float(fps)
