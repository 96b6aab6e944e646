"""The kernels' source and their build, and the structures in which they take a Plan's numbers."""

import warnings
from contextlib import suppress
from importlib import import_module
from importlib.resources import files
from typing import Any

import numpy as np

from cvvdp_client.engines.opencl.devices import Device, runtime
from cvvdp_client.system import memos
from cvvdp_core import bands, csf
from cvvdp_core.display import TRANSFERS
from cvvdp_core.limits import MAX_FPS
from cvvdp_core.temporal import filter_length

BLOCK = 5  # frames in a launch, at most; a work-item holds the channels of each in registers
GROUP = 128  # work-items
TILE_COLUMNS = 32  # of a group that bounds band 0
KERNELS = (
    "resize_across", "temporal_channels", "reduce", "score_band", "score_base_band", "add_expanded", "reduce_light",
    "bound_band", "reserve",
)  # fmt: skip
IN_PAIRS = ("score_band", "reduce_light")  # their groups have two work-items for each of GROUP columns
_FILES = ("common", "channels", "pyramid", "bands", "fast")
OPTIONS = ("-cl-std=CL1.2", "-w")
Constants = dict[str, np.ndarray]  # from `fused.kernel_inputs`


def source() -> str:
    names = {"BLOCK": BLOCK, "GROUP": GROUP, "BLUR_RADIUS": bands.BLUR_RADIUS, "KNOTS": csf.KNOTS}
    names |= {"TILE_COLUMNS": TILE_COLUMNS, "MOST_TAPS": filter_length(MAX_FPS)}
    names |= {name.upper(): index for index, name in enumerate(TRANSFERS)}
    folder = files(__package__).joinpath("kernels")
    parts = [folder.joinpath(f"{name}.cl").read_text("utf-8") for name in _FILES]
    return "".join(f"#define {name} {value}\n" for name, value in names.items()) + "\n".join(parts)


def build(device: Device) -> Any:
    """The kernels in a new context. Where the driver may have no cache, as AMD's has not, its binary is kept."""
    cl, text = runtime(), source()
    context, key = cl.Context([device.handle]), [device.identity, *OPTIONS, text]
    is_kept = not import_module("pyopencl.characterize").has_src_build_cache(device.handle)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cl.CompilerWarning)  # some drivers report their success
        if is_kept and (binary := memos.recall("kernels", key)):
            with suppress(cl.Error):
                return cl.Program(context, [device.handle], [binary]).build(list(OPTIONS))
        built = cl.Program(context, text).build(list(OPTIONS))
    if is_kept:
        with suppress(cl.Error):
            memos.keep("kernels", key, built.binaries[0])
    return built


def _structure(*fields: Any, alignment: int = 16) -> bytes:
    """The fields end to end, in four bytes for each number. The structures are ordered so that they have no gaps."""
    arrays = [np.asarray(field) for field in fields]
    packed = b"".join(array.astype(np.float32 if array.dtype.kind == "f" else np.int32).tobytes() for array in arrays)
    return packed + bytes(-len(packed) % alignment)


def _float4(rows: np.ndarray) -> np.ndarray:
    return np.pad(np.atleast_2d(rows), ((0, 0), (0, 1)))


def pyramid(constants: Constants) -> bytes:
    return _structure(constants["pyramid"][:4])


def decoding(constants: Constants, side: str, depth: int) -> bytes:
    """`Decoding`, whose pairs have x first."""
    layout = constants[f"{side}_layout"]
    size, step, phase = layout[:6].reshape(3, 2)[:, ::-1]
    taps = np.array([len(constants[f"{side}_{axis}_index"]) for axis in ("column", "row")]) * bool(layout[6])
    numbers = constants[f"{side}_codes"], constants[f"{side}_ceiling"], depth
    return _structure(_float4(constants[f"{side}_to_rgb"].T), size, -(-size // step), phase, taps, 1 / step, *numbers)


def resize_taps(constants: Constants, side: str) -> np.ndarray:
    index, weight = (
        np.concatenate([constants[f"{side}_{axis}_{part}"] for axis in ("row", "column")], None)
        for part in ("index", "weight")
    )
    return np.stack([index.astype(np.int32), weight.view(np.int32)], 1)


def emission(constants: Constants) -> bytes:
    """`Emission`."""
    matrix, floor = _float4(constants["to_dkl"].T), _float4(constants["floor_dkl"])
    return _structure(constants["curve"], matrix, floor, constants["span"], constants["transfer"], alignment=32)


def band(constants: Constants, index: int, size: tuple[int, int]) -> bytes:
    """`Band`."""
    blur = constants["blur"] if min(size) > bands.BLUR_RADIUS else np.eye(bands.BLUR_RADIUS + 1)[0]
    scalars = ("luminance_floor", "contrast_limit", "knot_origin", "knot_density", "epsilon", "mask_p", "mask_gain")
    epsilon, norm = constants["epsilon"].astype(float), constants["heat_norm"]
    return _structure(
        constants["pyramid"][:4],
        constants["mask_q"],
        constants["mask_cross"],
        constants["band_heat_weights"][index],
        epsilon ** constants["mask_q"],
        blur,
        *(constants[name] for name in scalars),
        1 / constants["mask_limit"],
        norm,
        1 / norm,
        constants["band_heat_gains"][index],
        *(epsilon**exponent for exponent in (constants["mask_p"], norm, 1 / norm)),
        index,
    )
