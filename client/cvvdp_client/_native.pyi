from collections.abc import Sequence

import numpy as np

TILE_WIDTH: int
TRACED: int

def instruction_sets() -> list[str]: ...

class Kernels:
    def __init__(
        self, plan: dict[str, np.ndarray], instruction_set: str, tile_height: int, tile_width: int
    ) -> None: ...
    def tile_count(self, band: int) -> int: ...
    def tile_columns(self, band: int) -> int: ...
    def level_size(self, band: int) -> int: ...
    def history_size(self, tile: int) -> int: ...
    def remember(
        self,
        tile: int,
        test: Sequence[np.ndarray],
        ref: Sequence[np.ndarray],
        history: np.ndarray,
        position: int,
        repeats: int,
    ) -> None: ...
    def finest(
        self,
        tile: int,
        test: Sequence[np.ndarray],
        ref: Sequence[np.ndarray],
        history: np.ndarray,
        position: int,
        coarser: np.ndarray,
        energy: np.ndarray,
        heat: np.ndarray | None,
        trace: np.ndarray | None,
    ) -> None: ...
    def band(
        self,
        band: int,
        tile: int,
        level: np.ndarray,
        coarser: np.ndarray,
        energy: np.ndarray,
        heat: np.ndarray | None,
        trace: np.ndarray | None,
    ) -> None: ...
    def base(self, level: np.ndarray, heat: np.ndarray | None, trace: np.ndarray | None) -> list[float]: ...
    def add_expanded(self, band: int, coarse: np.ndarray, fine: np.ndarray) -> None: ...
