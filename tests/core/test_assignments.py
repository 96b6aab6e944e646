"""The torch module refuses a change of its settings, and leaves a subclass's own names alone."""

import copy

import pytest
import torch
from torch import nn

from cvvdp_core import ColorVideoVDP, InputError

PICTURE = torch.full((3, 8, 8), 0.5)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("display", "standard_fhd"),
        ("display_name", "standard_fhd"),
        ("pix_per_deg", 15),
        ("temp_padding", "symmetric"),
        ("without", ["csf"]),
        ("mask_c", torch.tensor(0.5)),
        ("jod_a", nn.Parameter(torch.tensor(0.2))),
    ],
)
def test_a_setting_is_refused_wherever_it_is_set(name, value, monkeypatch):
    metric, cause = copy.deepcopy(ColorVideoVDP()), f"setting {name} on a ColorVideoVDP has no effect"
    with pytest.raises(InputError, match=cause):
        setattr(metric, name, value)
    with pytest.raises(InputError, match=cause):
        type("Mine", (ColorVideoVDP,), {name: value})()
    monkeypatch.setattr(ColorVideoVDP, name, value, raising=False)
    with pytest.raises(InputError, match=cause):
        metric(PICTURE, PICTURE)


def test_a_subclass_may_keep_its_arguments_and_have_names_of_its_own():
    class Mine(ColorVideoVDP):
        def __init__(self, display, without):
            self.display = display
            super().__init__(display, without=without)
            self.without, self.beta, self.encoding = without, 0.5, nn.Identity()

        def forward(self, test, *arguments, **keywords):
            return self.beta * super().forward(self.encoding(test), *arguments, **keywords)

    assert Mine("standard_fhd", "csf").loss(PICTURE, PICTURE) == 5
