"""What the colour tags of video mean for us. The numbers are those of ITU-T H.273."""

from typing import Any, NamedTuple

from cvvdp_client.pixels import colours
from cvvdp_client.pixels.colours import Colour
from cvvdp_client.sources.facts import Reading

_UNTAGGED = (0, 2, 3)
_MATRICES = {1: "bt709", 4: "fcc", 5: "bt601", 6: "bt601", 7: "smpte240m", 9: "bt2020"}
_YCGCO, _DERIVED = 8, 12
_DERIVED_MATRICES = {1: "bt709", 2: "bt709", 4: "bt601", 6: "smpte240m", 7: "smpte240m", 9: "bt2020", 12: "p3"}
_OTHER_MATRICES = {10: "BT.2020 constant luminance", 11: "SMPTE 2085", 14: "ICtCp"}
_OTHER_MATRICES |= {12: "chroma-derived", 13: "chroma-derived constant luminance", 15: "IPT-C2"}
# As in the reference, a display shows BT.709 and its relatives with the sRGB curve.
CURVES = dict.fromkeys((1, 6, 7, 11, 12, 13, 14, 15), colours.SRGB)
CURVES |= {4: colours.gamma(2.2), 5: colours.gamma(2.8), 8: colours.LINEAR, 16: colours.PQ, 18: colours.HLG}
_OTHER_TRANSFERS = {9: "logarithmic", 10: "logarithmic", 17: "SMPTE 428"}
LIMITED, FULL = 1, 2  # as FFmpeg numbers the ranges


class Tags(NamedTuple):
    primaries: int = 2
    transfer: int = 2
    matrix: int = 2
    range: int = 0

    @classmethod
    def of(cls, source: Any) -> "Tags":
        """Of a frame or a codec context."""
        return cls(source.color_primaries, source.color_trc, source.colorspace, source.color_range)

    def over(self, other: "Tags") -> "Tags":
        """These tags, with the other's where these say nothing."""
        codes = [theirs if mine in _UNTAGGED else mine for mine, theirs in zip(self[:3], other[:3], strict=True)]
        # Some decoders report the limited range for a stream that states nothing at all.
        silent = not self.range or (self.range == LIMITED and all(code in _UNTAGGED for code in self[:3]))
        return Tags(codes[0], codes[1], codes[2], other.range or self.range if silent else self.range)

    @property
    def has_matrix(self) -> bool:
        return self.matrix not in _UNTAGGED

    @property
    def is_hdr(self) -> bool:
        """An ICC profile next to such tags is only for viewers that know neither PQ nor HLG."""
        return CURVES.get(self.transfer) in (colours.PQ, colours.HLG)

    @property
    def matrix_name(self) -> str | None:
        return (_MATRICES | {_DERIVED: _DERIVED_MATRICES.get(self.primaries), _YCGCO: "ycgco"}).get(self.matrix)

    @property
    def odd_matrix(self) -> str | None:
        """What to call a stated matrix that is not modelled."""
        is_odd = self.has_matrix and not self.matrix_name
        return _OTHER_MATRICES.get(self.matrix, f"number {self.matrix}") if is_odd else None

    def colour(self, name: str, reading: Reading, floating: bool = False) -> Colour:
        primaries = colours.PRIMARIES.get(self.primaries)
        if self.transfer in _UNTAGGED or self.transfer in CURVES:
            return Colour.of(CURVES.get(self.transfer), primaries, floating)
        kind = _OTHER_TRANSFERS.get(self.transfer, f"number {self.transfer}")
        reading.warn(f"{name} has the {kind} transfer, which is not modelled; the display's is used")
        return Colour("SDR", None, primaries)

    def signature(self) -> dict[str, object]:
        """What must stay the same through a clip."""
        return {
            "matrix": _MATRICES.get(self.matrix, "another") if self.has_matrix else "bt709",
            "range": "full" if self.range == FULL else "limited",
            "transfer": CURVES.get(self.transfer, colours.SRGB).name,
        }
