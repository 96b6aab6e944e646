"""Small programs for the reference's Python API. Each takes the module, so it runs on theirs and on ours alike."""

import subprocess

import numpy as np

from reference.cases import pictures, write_y4m

TEST, REF = pictures(5, 40, 48)


def _summary(jod, stats):
    """The scores; the stats' keys with their shapes or their values; and the sum of the features."""
    described = {name: list(value.shape) if hasattr(value, "shape") else value for name, value in stats.items()}
    return {"jod": np.asarray(jod).tolist(), "stats": described, "features": float(stats["Q_per_ch"].sum())}


def _image(metric, scale=None):
    sides = (side[0] if scale is None else side[0].astype(np.float32) * scale for side in (TEST, REF))
    return _summary(*metric.predict(*sides, dim_order="HWC"))


def _files(folder):
    for name, video in (("t", TEST), ("r", REF)):
        source, target = write_y4m(folder / f"{name}.y4m", video, 25), folder / f"{name}.mp4"
        subprocess.run(["ffmpeg", "-v", "error", "-y", "-i", source, "-c:v", "libx264", "-qp", "0", target], check=True)
    return str(folder / "t.mp4"), str(folder / "r.mp4")


def layouts(p, folder):
    metric = p.cvvdp(display_name="standard_fhd", quiet=True, temp_padding="symmetric")
    both = [np.stack([side, side[::-1, ::-1]]).transpose(0, 4, 1, 2, 3).copy() for side in (TEST, REF)]
    return [
        _image(metric),
        _summary(*metric.predict(*(side.transpose(1, 2, 3, 0) for side in (TEST, REF)), "HWCF", 30)),
        _summary(*metric.predict(*both, frames_per_second=24)),
        _summary(*metric.predict(TEST, REF[:1], dim_order="BHWC")),
    ]


def heat_maps(p, folder):
    return [_image(p.cvvdp(heatmap=kind, quiet=True)) for kind in ("none", "raw", "threshold", "supra-threshold")]


def photometry(p, folder):
    light, metric, found = p.vvdp_display_photo_eotf, p.cvvdp(display_name="standard_phone", quiet=True), []
    for display, scale in (
        (light(300), None),
        (light(80, contrast=200, EOTF="2.2", E_ambient=100, k_refl=0.01), None),
        (light(1000, source_colorspace="BT.2020-PQ", exposure=0.5), None),
        (light(4000, 1e6, "BT.709", "linear", 100), 10),
        (p.vvdp_display_photometry.load("standard_hdr_hlg", []), None),
    ):
        metric.set_display_model(display_photometry=display)
        found.append(_image(metric, scale) | {"info": metric.get_info_string()})
    return found


def geometry(p, folder):
    kinds = [{"ppd": 20}, {"fov_horizontal": 60}, {"fov_vertical": 40}, {"fov_diagonal": 70}]
    kinds += [{"diagonal_size_inches": 30, name: 2} for name in ("distance_m", "distance_display_heights")]
    metrics = [p.cvvdp("standard_hmd", None, p.vvdp_display_geometry((1920, 1080), **kind)) for kind in kinds]
    return [_image(metric) | {"info": metric.get_info_string()} for metric in metrics]


def files(p, folder):
    metric, names = p.cvvdp(display_name="standard_fhd", quiet=True), _files(folder)
    kinds = [{"display_photometry": "standard_fhd"}, {}, {"frames": 3, "fps": 60}]
    kinds += [{"display_photometry": "standard_phone", "full_screen_resize": "bilinear", "resize_resolution": (70, 64)}]
    return [_summary(*metric.predict_video_source(p.video_source_file(*names, **kind))) for kind in kinds]


def psnrs(p, folder):
    source = p.video_source.video_source_array(TEST, REF, 0, "BHWC", "standard_hdr_pq")
    metrics = [kind(display_photometry=source.dm_photometry) for kind in (p.psnr_rgb, p.pu_psnr_y, p.pu_psnr_rgb2020)]
    return [{"name": m.short_name(), "dB": np.asarray(m.predict_video_source(source)[0]).tolist()} for m in metrics]


def loss(p, folder):
    import torch

    metric, found = p.cvvdp(display_name="standard_fhd", quiet=True), []
    for order, fps, items in (("HWC", 0, 0), ("BHWC", 0, slice(2)), ("FHWC", 30, slice(None))):
        test, ref = (torch.tensor(side[items] / 255, dtype=torch.float32) * 0.9 + 0.05 for side in (TEST, REF))
        value = metric.loss(test.requires_grad_(), ref, dim_order=order, frames_per_second=fps)
        value.sum().backward()
        found.append({"jod": value.tolist(), "features": float(test.grad.abs().sum())})
    return found


PARAMETERS = """sensitivity_correction mask_p mask_q mask_c xcm_weights d_max ch_chrom_w ch_trans_w baseband_weight
    image_int jod_a jod_exp beta_t beta_tch beta_sch sigma_tf beta_tf""".split()  # noqa: SIM905


def _both(metric):
    """The scores of a clip and of an image, and the loss of the clip."""
    import torch

    test, ref = (torch.tensor(side / 255, dtype=torch.float32) for side in (TEST, REF))
    scores = metric.predict(test, ref, "FHWC", 30)[0], metric.predict(test[0], ref[0], "HWC")[0]
    return {"jod": [float(each) for each in (*scores, metric.loss(test, ref, "FHWC", 30))]}


def assignments(p, folder):
    import torch  # noqa: F401 - so that our parameters are tensors too

    metrics = [p.cvvdp(quiet=True) for _ in range(len(PARAMETERS) + 4)]
    for metric, name in zip(metrics[4:], PARAMETERS, strict=True):
        setattr(metric, name, getattr(metric, name) * 0.8)
    metrics[0].pix_per_deg = 15.0
    metrics[1].temp_padding = "symmetric"
    metrics[2].mask_q[0] = 2
    metrics[2].jod_a.mul_(2)
    metrics[3].display_photometry.Y_peak = 50
    return [_both(metric) for metric in metrics]


def assignments_to_geometry_and_sources(p, folder):
    found, changes = [], {"resolution": (960, 540), "distance_m": 0.5, "fixed_ppd": 11, "display_size_m": (1.2, 0.7)}
    for display in ("standard_fhd", "standard_hmd"):
        for name, value in changes.items():
            geometry = p.vvdp_display_geometry.load(display)
            setattr(geometry, name, value)
            found.append(_image(p.cvvdp(display_geometry=geometry, quiet=True)))
    for name, value in (("fps", 60), ("dm_photometry", p.vvdp_display_photo_eotf(30))):
        source = p.video_source.video_source_array(TEST, REF, 24, "FHWC", "standard_fhd")
        setattr(source, name, value)
        found.append(_summary(*p.cvvdp(quiet=True).predict_video_source(source)))
    return found


def names_in_use(p, folder):
    """The attributes and methods that scoring looks up on each of the reference's objects."""
    found = {}

    def recorded(kind):
        class Recorded(kind):
            def __getattribute__(self, name):
                value = super().__getattribute__(name)
                if not name.startswith("__"):
                    found.setdefault(kind.__name__, set()).add(name)
                return value

        return Recorded

    light = recorded(p.vvdp_display_photo_eotf)(100)
    geometry = recorded(p.vvdp_display_geometry)((1920, 1080), distance_m=1, diagonal_size_inches=30)
    metric = recorded(p.cvvdp)(display_photometry=light, display_geometry=geometry, heatmap="raw", quiet=True)
    source = recorded(p.video_source.video_source_array)(TEST, REF, 30, "FHWC", light)
    _image(metric), metric.predict_video_source(source), metric.get_info_string()
    metric.predict_video_source(recorded(p.video_source_file)(*_files(folder)))
    recorded(p.pu_psnr_y)(display_photometry=light).predict_video_source(source)
    return {kind: sorted(names) for kind, names in found.items()}


SCRIPTS = (
    layouts,
    heat_maps,
    photometry,
    geometry,
    files,
    psnrs,
    loss,
    assignments,
    assignments_to_geometry_and_sources,
)
