"""The rows that a row stands for: one for each variant of a master playlist, and for each of --displays."""

from collections import Counter
from dataclasses import replace
from pathlib import PurePath

from cvvdp_client.batch.manifest import Row
from cvvdp_client.batch.settings import Settings
from cvvdp_client.errors import InputError
from cvvdp_client.scoring.opening import rungs_of
from cvvdp_client.sources.playlists.parts import Variant


def _rungs(row: Row, variants: dict[str, Variant], group: str) -> list[Row]:
    """A name has no bandwidth, which changes with each encode, so that a baseline still matches it."""
    if row.bitrate:
        raise InputError(f"{row.test} is a ladder, whose rungs have bitrates of their own; leave its bitrate empty")
    rows, seen = [], Counter[str]()
    for test, variant in sorted(variants.items(), key=lambda each: -each[1].bandwidth):
        seen[size := variant.size or "variant"] += 1
        name = f"{row.name}#{size}" + f"-{seen[size]}" * (seen[size] > 1)
        rows.append(replace(row, name=name, test=test, group=row.group or group))
    return rows


def expanded(given: list[Row], settings: Settings, retry_for: float | None) -> list[Row]:
    """A ladder's group is named after its reference, so that those of two packagings match, unless that is shared."""
    ladders = {row.name: found for row in given if (found := rungs_of(row.test, row.ref, settings.options, retry_for))}
    titles = Counter(PurePath(row.ref).name for row in given if row.name in ladders and not row.group)
    rows = []
    for row in given:
        if len(variants := ladders.get(row.name, {})) > 1:
            rows += _rungs(row, variants, title if titles[title := PurePath(row.ref).name] == 1 else row.name)
        else:
            rows.append(replace(row, test=next(iter(variants), row.test)))
    if displays := settings.options.displays:
        if not all(isinstance(display, str) for display in displays):
            raise InputError("a batch takes --displays only by their names")
        rows = [
            replace(row, display=name, name=f"{row.name} on {name}", group=row.group and f"{row.group} on {name}")
            if name
            else row
            for row in rows
            for name in ([None] if row.display else map(str, displays))
        ]
    for name, count in Counter(row.name for row in rows).items():
        if count > 1:
            raise InputError(f"duplicate name {name!r}; give each row its own `name`")
    return rows
