"""A change that a script makes takes effect or is refused by name. test_layer.py holds the effects to the reference."""

import copy
import pickle

import pytest
import torch

from cvvdp_client import InputError, pycvvdp
from reference.scripts import PARAMETERS, REF, TEST
from support import PINS

PLAIN = PINS["scripts"]["heat_maps"][0]["jod"]
AT_15_PPD = PINS["scripts"]["assignments"][0]["jod"][1]
WITH_LOWER_JOD_A = PINS["scripts"]["assignments"][4 + PARAMETERS.index("jod_a")]["jod"][1]
ARGUMENTS = {
    "cvvdp": (),
    "pu_psnr_y": (),
    "vvdp_display_photo_eotf": (100,),
    "vvdp_display_geometry": ((1920, 1080), None, None, 60),
    "video_source_array": (TEST[0], REF[0], 0, "HWC", "standard_4k"),
    "video_source_file": ("test.png", "ref.png", "standard_4k"),
}
# These hold the reference's progress bars, checkpoints and warnings, and have no bearing on a result.
HARMLESS = {"quiet", "use_checkpoints", "debug", "first_frame", "warning_shown"}


def near(jod):
    return pytest.approx(jod, abs=2e-5)


def score(metric):
    return float(metric.predict(TEST[0], REF[0], "HWC")[0])


def use(thing):
    if isinstance(thing, pycvvdp.vvdp_display_photometry):
        return score(pycvvdp.cvvdp(display_photometry=thing))
    if isinstance(thing, pycvvdp.vvdp_display_geometry):
        return score(pycvvdp.cvvdp(display_geometry=thing))
    if isinstance(thing, pycvvdp.video_source.video_source):
        return pycvvdp.cvvdp().predict_video_source(thing)
    return score(thing), thing.get_info_string()


class Used(BaseException):
    pass


class Tripwire:
    """Stands for a method or a value, and raises `Used` if it is called or formatted."""

    def __call__(self, *arguments, **keywords):
        raise Used

    __format__ = __call__


@pytest.mark.parametrize("way", ["instance", "subclass", "class"])
@pytest.mark.parametrize("kind", ARGUMENTS)
def test_no_name_that_the_reference_uses_is_ignored(kind, way, monkeypatch):
    base, ignored = getattr(pycvvdp, kind), []
    names = set(PINS["names_in_use"][kind]) - HARMLESS
    if way != "subclass":  # any object asks for a heat map, and the constructor has already set the display
        names -= {"heatmap", "set_display_model"}
    for name in sorted(names):
        with monkeypatch.context() as patch:
            try:
                thing = (type("Mine", (base,), {name: Tripwire()}) if way == "subclass" else base)(*ARGUMENTS[kind])
                if way != "subclass":
                    patch.setattr(thing if way == "instance" else base, name, Tripwire(), raising=False)
                use(thing)
                ignored.append(name)
            except Used:
                pass
            except (InputError, TypeError) as error:  # torch refuses the device
                assert name in str(error) or (name == "device" and "Tripwire" in str(error))
    assert not ignored


@pytest.mark.parametrize(
    ("name", "value", "expected"), [("pix_per_deg", 15, AT_15_PPD), ("jod_a", 0, WITH_LOWER_JOD_A)]
)
def test_a_value_counts_wherever_it_is_set_and_after_a_first_score(name, value, expected, monkeypatch):
    metric, other = pycvvdp.cvvdp(), pycvvdp.cvvdp()
    value = value or metric.jod_a.item() * 0.8
    assert score(metric) == near(PLAIN)
    setattr(metric, name, value)
    assert score(metric) == score(pickle.loads(pickle.dumps(copy.deepcopy(metric)))) == near(expected)
    assert score(type("Mine", (pycvvdp.cvvdp,), {name: value})()) == near(expected)
    assert score(type("Mine", (pycvvdp.cvvdp,), {name: property(lambda _: value)})()) == near(expected)
    assert score(other) == near(PLAIN)
    monkeypatch.setattr(pycvvdp.cvvdp, name, value)
    assert score(other) == near(expected)


def test_a_heat_map_can_be_asked_for_later():
    metric = pycvvdp.cvvdp()
    metric.heatmap, metric.do_heatmap = "threshold", True
    shape = metric.predict(TEST[0], REF[0], "HWC")[1]["heatmap"].shape
    assert list(shape) == PINS["scripts"]["heat_maps"][2]["stats"]["heatmap"]


def test_the_later_of_geometry_and_pixels_per_degree_counts():
    metric = pycvvdp.cvvdp()
    metric.pix_per_deg = 40
    metric.display_geometry = pycvvdp.vvdp_display_geometry((64, 64), ppd=15)
    assert metric.pix_per_deg == 15 and score(metric) == near(AT_15_PPD)
    metric.pix_per_deg = 40
    metric.set_display_model()
    assert score(metric) == near(PLAIN)


def test_reading_changes_nothing_and_an_edit_is_reported():
    metric = pycvvdp.cvvdp()
    for name in (*PARAMETERS, "beta", "omega", "masking_model", "display_name"):
        setattr(metric, name, getattr(metric, name))
    assert metric.get_info_string() == pycvvdp.cvvdp().get_info_string()
    metric.jod_a *= 2
    assert "custom parameters" in metric.get_info_string() and 10 - score(metric) == near(2 * (10 - PLAIN))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda metric: metric.beta.fill_(3), "beta cannot be changed"),
        (lambda metric: metric.omega.append(9), "omega cannot be changed"),
        (lambda metric: metric.mask_c.requires_grad_(), "mask_c requires gradients"),
        (lambda metric: metric.mask_p.fill_(torch.nan), "mask_p must be a number"),
        (lambda metric: setattr(metric, "mask_q", [1, 2]), "mask_q must be a list of 4"),
        (lambda metric: setattr(metric, "temp_padding", "circular"), "unknown temp_padding"),
        (lambda metric: setattr(metric, "display_name", "standard_fhd"), "set_display_model"),
        (lambda metric: setattr(metric.display_photometry, "forward", abs), "forward cannot be replaced"),
    ],
)
def test_predict_and_loss_refuse_alike(change, cause):
    metric = pycvvdp.cvvdp()
    change(metric)
    for call in (metric.predict, metric.loss):
        with pytest.raises(InputError, match=cause):
            call(TEST[0], REF[0], "HWC")


def test_a_distance_needs_a_size():
    geometry = pycvvdp.vvdp_display_geometry((64, 64), ppd=15)
    geometry.distance_m = 2
    with pytest.raises(InputError, match="distance_m has no effect"):
        use(geometry)


def test_a_scripts_own_names_and_wrappers_work():
    class Mine(pycvvdp.cvvdp):
        penalty = 1

        def __init__(self):
            assert not hasattr(self, "calls")
            super().__init__(temp_padding="symmetric")
            self.calls = 0

        def predict_video_source(self, source):
            source.size, source.options, self.calls = (8, 8), "mine", self.calls + 1
            jod, stats = super().predict_video_source(source)
            return jod - self.penalty, stats

    metric, test = Mine(), torch.tensor(TEST[0] / 255, requires_grad=True)
    loss = metric.loss(test, REF[0], "HWC")
    assert (score(metric), loss.item(), metric.calls) == (near(PLAIN - 1), near(11 - PLAIN), 2)
    assert torch.autograd.grad(loss, test)[0].abs().sum() > 0


def test_torch_func_takes_the_loss_and_predict_says_so():
    metric, test = pycvvdp.cvvdp(), torch.tensor(TEST[0] / 255, requires_grad=True)
    found = torch.func.grad(metric.loss)(test, REF[0], "HWC")
    torch.testing.assert_close(found, torch.autograd.grad(metric.loss(test, REF[0], "HWC"), test)[0])
    with pytest.raises(InputError, match=r"torch\.func"):
        torch.func.grad(lambda x: metric.predict(x, REF[0], "HWC")[0])(test)
