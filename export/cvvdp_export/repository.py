"""The files of the model repository."""

from pathlib import Path

from cvvdp_core import contract
from cvvdp_export import configs, graphs


def files() -> dict[Path, bytes]:
    content = {
        Path(contract.ENSEMBLE, "config.pbtxt"): configs.ensemble_config().encode(),
        Path(contract.ENSEMBLE, "1", "README"): b"Triton needs this folder, although an ensemble has no model file.\n",
    }
    for stage in contract.STAGES:
        folder = Path(configs.model_name(stage))
        content[folder / "config.pbtxt"] = configs.stage_config(stage).encode()
        content[folder / "1" / "model.onnx"] = graphs.export(stage).SerializeToString(deterministic=True)
    return content


def write(root: Path) -> None:
    for path, data in files().items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data)
