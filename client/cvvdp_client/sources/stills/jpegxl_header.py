"""The header of a JPEG XL codestream (ISO/IEC 18181-1), which says much that `imagecodecs` does not pass on."""

from dataclasses import dataclass, field

from cvvdp_client.sources import boxes

GREY, XYB = 1, 2  # colour spaces; 0 is RGB
_ALPHA, _SPOT, _BLACK, _MOSAIC = 0, 2, 4, 5  # kinds of extra channel
_CUSTOM = 2
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_D65, _BT709 = (0.3127, 0.329), (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
_WHITES = {1: _D65, 10: (1 / 3, 1 / 3), 11: (0.314, 0.351)}
_PRIMARIES = {1: _BT709, 9: (0.708, 0.292, 0.17, 0.797, 0.131, 0.046), 11: (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)}
_SRGB = 13

Choice = int | tuple[int, int]  # a value, or an offset and the number of bits that are added to it


class _Bits:
    """The first bit is the lowest of its byte."""

    def __init__(self, data: bytes, position: int) -> None:
        self._data, self.position = data, position

    def take(self, count: int = 1) -> int:
        start, self.position = self.position, self.position + count
        if self.position > 8 * len(self._data):
            raise ValueError("its header does not end")
        return int.from_bytes(self._data[start // 8 : self.position // 8 + 1], "little") >> start % 8 & 2**count - 1

    def one_of(self, *choices: Choice) -> int:
        choice = choices[self.take(2)]
        return choice if isinstance(choice, int) else choice[0] + self.take(choice[1])

    def code(self) -> int:
        return self.one_of(0, 1, (2, 4), (18, 6))


@dataclass
class Header:
    """The defaults are the format's."""

    codestream: bytes
    height: int
    width: int
    orientation: int = 1
    is_animated: bool = False
    bits: int = 8
    is_float: bool = False
    has_alpha: bool = False
    premultiplied: bool = False
    has_black: bool = False
    is_lossy: bool = True  # that is, stored as XYB, from which the decoder converts
    has_profile: bool = False
    space: int = 0
    white: tuple[float, ...] = _D65
    primaries: tuple[float, ...] = _BT709
    transfer: int | None = _SRGB  # as in ITU-T H.273
    gamma: float | None = None  # in its place
    peak: float = 255  # cd/m²
    places: dict[str, int] = field(default_factory=dict)  # in bits, for `asking_for_floats`

    @property
    def is_odd_grey(self) -> bool:
        return self.space == GREY and self.white != _D65


def _size(bits: _Bits, small: tuple[Choice, ...] | None, large: tuple[Choice, ...]) -> tuple[int, int]:
    in_eights = bits.take()

    def side() -> int:
        return bits.one_of(*large) if not in_eights else 8 * (bits.one_of(*small) if small else 1 + bits.take(5))

    height, ratio = side(), bits.take(3)
    return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side()


def _picture_size(bits: _Bits) -> tuple[int, int]:
    return _size(bits, None, ((1, 9), (1, 13), (1, 18), (1, 30)))


def _depth(bits: _Bits) -> tuple[int, bool]:
    if not bits.take():
        return bits.one_of(8, 10, 12, (1, 6)), False
    depth = bits.one_of(32, 16, 24, (1, 6))
    bits.take(4)  # of the exponent
    return depth, True


def _extra_channel(bits: _Bits, header: Header) -> None:
    kind, premultiplied = _ALPHA, False
    if not bits.take():
        kind = bits.code()
        _depth(bits)
        bits.one_of(0, 3, 4, (1, 3))  # its subsampling
        bits.take(8 * bits.one_of(0, (0, 4), (16, 5), (48, 10)))  # its name
        premultiplied = kind == _ALPHA and bool(bits.take())
        bits.take(64 * (kind == _SPOT))
        if kind == _MOSAIC:
            bits.one_of(1, (0, 2), (3, 4), (19, 8))
    header.has_black |= kind == _BLACK
    if kind == _ALPHA and not header.has_alpha:
        header.has_alpha, header.premultiplied = True, premultiplied


def _points(bits: _Bits, named: dict[int, tuple[float, ...]], count: int) -> tuple[float, ...]:
    if (code := bits.code()) != _CUSTOM:
        return named[code]
    packed = [bits.one_of((0, 19), (2**19, 19), (2**20, 20), (2**21, 21)) for _ in range(count)]
    return tuple((-(value + 1) if value % 2 else value) / 2e6 for value in packed)


def _colour(bits: _Bits, header: Header) -> None:
    header.has_profile, header.space = bool(bits.take()), bits.code()
    if header.has_profile:
        return
    if header.space != XYB:
        header.white = _points(bits, dict(_WHITES), 2)
        if header.space != GREY:
            header.primaries = _points(bits, dict(_PRIMARIES), 6)
        header.gamma, header.transfer = (1e7 / bits.take(24), None) if bits.take() else (None, bits.code())
    bits.code()  # the rendering intent


def read_header(data: bytes) -> Header:
    """From a bare codestream, or from the boxes that hold its parts."""
    if data[0] == 0:
        parts = ((kind, data[start:end]) for kind, start, end in boxes.walk(data) if kind in (b"jxlc", b"jxlp"))
        data = b"".join(part[4 * (kind == b"jxlp") :] for kind, part in parts)
    bits = _Bits(data, 16)
    header = Header(data, *_picture_size(bits))
    if bits.take():
        return header
    if has_extras := bits.take():
        header.orientation = 1 + bits.take(3)
        if bits.take():
            _picture_size(bits)  # at which it is meant to be shown
        if bits.take():
            _size(bits, (16, 32, (1, 5), (33, 9)), ((1, 6), (65, 8), (321, 10), (1345, 12)))  # of the preview
        if bits.take():
            header.is_animated = True
            bits.one_of(100, 1000, (1, 10), (1, 30))  # its clock, and its loops
            bits.one_of(1, 1001, (1, 8), (1, 10))
            bits.one_of(0, (0, 3), (0, 16), (0, 32))
            bits.take()
    header.places["depth"] = bits.position
    header.bits, header.is_float = _depth(bits)
    header.places["after depth"] = bits.position
    bits.take()
    for _ in range(bits.one_of(0, 1, (2, 4), (1, 12))):
        _extra_channel(bits, header)
    header.is_lossy = bool(bits.take())
    if not bits.take():
        _colour(bits, header)
    if has_extras and not bits.take():
        half = bits.take(16)
        header.peak = (1 + half % 1024 / 1024) * 2.0 ** (half // 1024 - 15)
        bits.take(33)
    header.places["extensions"] = bits.position
    if bits.take(2):
        header.places.clear()
    return header


def asking_for_floats(header: Header) -> bytes:
    """The codestream of a lossy file, with single precision as its depth.

    There the depth only says how the decoder should round. What follows must keep its place within a byte, so an
    extension, which decoders skip, takes up the difference.
    """
    if not header.places:
        raise NotImplementedError("an extension of the header")
    start, after, end = (header.places[name] for name in ("depth", "after depth", "extensions"))
    head = header.codestream[: end // 8 + 2]
    old = _Bits(head, 0)
    before, _, between, _ = old.take(start), old.take(after - start), old.take(end - after), old.take(2)
    padding = (after - start + 2 - 7 - 12) % 8 or 8
    fields = (
        (before, start),
        (0b0111_00_1, 7),  # floating point, of 32 bits, 8 of them the exponent
        (between, end - after),
        (0b0000_01, 6),  # one extension,
        (padding - 1 << 2 | 0b01, 6),  # of this length
        (0, padding),
        (old.take(rest := 8 * len(head) - old.position), rest),
    )
    value = length = 0
    for content, size in fields:
        value, length = value | content << length, length + size
    return value.to_bytes(length // 8, "little") + header.codestream[len(head) :]
