from collections.abc import Sequence

import numpy as np

TILE_WIDTH: int
MOST_TESTS: int
TRACED: int

_Frame = Sequence[np.ndarray]

def instruction_sets() -> list[str]: ...
def keep_spare_memory(is_wanted: bool) -> None: ...
def find_slopes(
    plan: dict[str, np.ndarray],
    instruction_set: str,
    test: np.ndarray,
    ref: np.ndarray,
    by_mean: np.ndarray,
    slopes: np.ndarray,
) -> None: ...

class Workers:
    def __init__(self, threads: int, timed: bool = False) -> None: ...
    def wanted(self) -> int: ...
    def work(self) -> None: ...
    def timings_from(self, first: int) -> list[tuple[float, list[int]]]: ...

class Pending:
    def wait(self) -> None: ...

class Clip:
    def __init__(
        self,
        workers: Workers,
        plans: Sequence[dict[str, np.ndarray]],
        instruction_set: str,
        tile_height: int,
        tile_width: int,
    ) -> None: ...
    def remember(self, position: int, frames: Sequence[tuple[int, _Frame]], repeats: int) -> Pending: ...
    def score(
        self,
        position: int,
        frames: Sequence[tuple[int, _Frame]],
        energy: np.ndarray,
        heats: Sequence[np.ndarray],
        traces: Sequence[np.ndarray],
    ) -> Pending: ...
