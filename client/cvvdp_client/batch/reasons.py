"""Why the gate decided as it did. `reports.wording` puts these into sentences."""

from enum import Enum, auto
from typing import Any, Literal, NamedTuple

# What became of a pair or a ladder, apart from whether it met the limits.
Standing = Literal["judged", "new", "missing", "unscorable"]


class Cause(Enum):
    """Each comment lists the facts that go with it."""

    ERROR = auto()  # the message
    MISMATCH = auto()  # a Mismatch
    MISSING = auto()
    BELOW_FLOOR = auto()  # the JOD, the floor
    BAD_SECOND = auto()  # its start, its JOD, the floor
    BAD_SHOT = auto()  # its place among the shots, the shot, the floor
    NO_SHOTS = auto()
    DROP = auto()  # the drop, the limit
    RUNG_LEFT = auto()  # its name
    FEW_RUNGS = auto()  # the least number, the number now, the number in the baseline
    RUNG_UNSCORED = auto()
    RUNGS_DIFFER = auto()
    UNLIKE_ANCHOR = auto()  # a Mismatch
    CURVES = auto()  # the message
    BD_RATE = auto()  # the gated rate, the limit
    NO_GATED_RATE = auto()
    RUNG_RUINED = auto()  # its name, its JOD, the JOD that it is due
    TOP_LOST = auto()  # the best JOD now, and in the baseline
    BOTTOM_LOST = auto()  # the lowest bitrate now, and in the baseline
    ROW_UNSCORED = auto()  # the message
    ROW_INFINITE = auto()  # the metric
    ROW_WITHOUT_RATE = auto()
    ROW_WITHOUT_GROUP = auto()
    GROUP_ON_ONE_SIDE = auto()  # its name
    GROUP_UNSCORABLE = auto()  # its name
    NO_PAIRS = auto()
    IDLE_LIMIT = auto()  # its name
    DROPPED_LIMIT = auto()  # its name
    UNFINISHED = auto()


class Reason(NamedTuple):
    cause: Cause
    facts: tuple[Any, ...] = ()
