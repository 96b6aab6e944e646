"""Writes pins.json: what cvvdp 0.5.7 gives for the generated cases. `make pins` runs it in the reference's venv."""

import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pycvvdp
import torch
from pycvvdp.video_source import video_source_array

from reference.cases import CASES, DISPLAYS, pictures, sources
from reference.scripts import SCRIPTS, names_in_use

HERE = Path(__file__).parent
PSNRS = ("psnr-rgb", "pu-psnr-y", "pu-psnr-rgb2020")


def from_arrays(test, ref, display, fps, config, **options):
    metric = pycvvdp.cvvdp(
        display_name=display, device=torch.device("cpu"), quiet=True, config_paths=[str(config)], **options
    )
    jod, stats = metric.predict(test, ref, dim_order="FHWC", frames_per_second=fps or 0)
    return float(jod), np.asarray(stats["Q_per_ch"])[0], stats.get("heatmap")


def psnrs_of_arrays(test, ref, display, fps, config):
    light = pycvvdp.vvdp_display_photometry.load(display, [str(config)])
    source = video_source_array(test, ref, fps or 0, dim_order="FHWC", display_photometry=light)
    return {
        name: float(getattr(pycvvdp, name.replace("-", "_"))(display_photometry=light).predict_video_source(source)[0])
        for name in PSNRS
    }


def from_files(case, folder, config):
    for path in sources(case, folder):  # the reference picks its reader by the extension
        subprocess.run(
            ["ffmpeg", "-v", "error", "-y", "-i", path, "-c:v", "libx264", "-qp", "0", path.with_suffix(".mp4")],
            check=True,
        )
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in case.options]
    command = [
        Path(sys.executable).with_name("cvvdp"),
        "-t",
        "test.mp4",
        "-r",
        "ref.mp4",
        "--device",
        "cpu",
        "-q",
        "-x",
    ]
    flags += ["--result", "jod.csv", "-m", "cvvdp", *PSNRS[:2]]  # its command crashes on the third
    subprocess.run([*command, "-d", case.display, *flags, "-c", config], cwd=folder, check=True)
    jod, *psnrs = map(float, (folder / "jod.csv").read_text().split(",")[-3:])
    table = json.loads((folder / "test_fmap.json").read_text())
    features = [[table[f"t{c}_b{b}"][0] for b in range(len(table["rho_band"]))] for c in range(4)]
    return jod, np.transpose(features, (0, 2, 1)), dict(zip(PSNRS, psnrs, strict=False))


def resized_hdr(probe, folder):
    """The reference resizes to its display, so this has one of that size with the numbers of standard_hdr_pq."""
    sides, size = probe["hdr_pair"](), probe["HDR_SIZE"]
    display = {"name": "small", "resolution": size[::-1], "max_luminance": 1500, "contrast": 1e6, "E_ambient": 10}
    display |= {"colorspace": "BT.2020-PQ", "pixels_per_degree": probe["HDR_PIXELS_PER_DEGREE"]}
    (folder := folder / "hdr").mkdir()
    (folder / "display_models.json").write_text(json.dumps({"small": display}))
    for name, frames in zip(("test", "ref"), sides, strict=True):
        raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p10le", "-s", "{1}x{0}".format(*frames[0][0].shape), "-r", "30"]
        command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-colorspace", "bt2020nc", "-qp", "0", f"{name}.mp4"]
        subprocess.run(command, input=b"".join(p.tobytes() for frame in frames for p in frame), cwd=folder, check=True)
    command = [Path(sys.executable).with_name("cvvdp"), "-t", "test.mp4", "-r", "ref.mp4", "--device", "cpu", "-q"]
    command += ["-d", "small", "-c", "display_models.json", "--full-screen-resize", "bicubic", "--result", "jod.csv"]
    subprocess.run(command, cwd=folder, check=True)
    return float((folder / "jod.csv").read_text().split(",")[-1])


def rounded(array):
    return np.vectorize(lambda value: float(f"{value:.6g}"))(array).tolist()


def main():
    pins = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = folder / "pins" / "display_models.json"
        config.parent.mkdir()
        standard = {key: value for key, value in CASES.items() if value.display not in DISPLAYS}
        config.write_text(json.dumps(DISPLAYS))
        for key, case in CASES.items():
            paths = folder if key in standard else config  # a file of displays replaces the reference's presets
            if case.chroma:
                jod, features, psnrs = from_files(case, folder, paths)
            else:
                jod, features, _ = from_arrays(
                    *sources(case, folder), case.display, case.fps, paths, **dict(case.options)
                )
                psnrs = psnrs_of_arrays(*sources(case, folder), case.display, case.fps, paths)
            pins[key] = {"jod": jod, "psnrs": psnrs, "features": rounded(features[:, -2:])}  # the last two frames
        heat = from_arrays(*pictures(3, 21, 26), "standard_fhd", 30, folder, heatmap="raw")[2]
        pins["heatmap"] = {"last_frame": rounded(heat[0, 0, -1].float().numpy())}
        probe = runpy.run_path(str(HERE.parents[1] / "client" / "cvvdp_client" / "engines" / "probe.py"))
        built_in = from_arrays(*probe["built_in_pair"](), "standard_fhd", 30, folder)[0]
        pins["doctor"] = {"jod": built_in, "hdr_jod": resized_hdr(probe, folder)}
        pins["scripts"] = {script.__name__: script(pycvvdp, folder) for script in SCRIPTS}
        pins["names_in_use"] = names_in_use(pycvvdp, folder)
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in pins.items())
    (HERE / "pins.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
