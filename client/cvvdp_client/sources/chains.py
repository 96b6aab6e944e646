"""Reads a chain of FFmpeg's filters, and says what it may do."""

import re
from typing import NamedTuple

import av

from cvvdp_client.errors import InputError
from cvvdp_core.errors import unknown

_DEINTERLACERS = "yadif bwdif w3fdif estdif kerndeint fieldmatch field separatefields"
# These give one frame for each that they take, and look at no other.
_FRAME_BY_FRAME = """
    scale zscale pad crop format noformat setparams setrange setsar setdar setfield colorspace colormatrix tonemap hflip
    vflip transpose rotate unsharp cas gblur avgblur boxblur bilateral median deband deblock gradfun fillborders drawbox
    lut lutrgb lutyuv negate hue eq exposure vibrance colorlevels colorbalance colorchannelmixer colortemperature
    limiter chromashift swapuv extractplanes field null copy
"""
_ACROSS_FRAMES = f"""
    {_DEINTERLACERS} decimate mpdecimate detelecine telecine pullup dejudder fieldorder weave doubleweave interlace
    tinterlace il idet fps framerate framestep minterpolate select trim setpts settb tpad tmix tblend tmedian fade noise
    atadenoise hqdn3d nlmeans fftdnoiz dctdnoiz removegrain deflicker dedot geq v360 lenscorrection perspective pixelize
    vignette normalize monochrome showinfo
"""
_BY_TIME = re.compile(r"\b(n|t|pos|enable|eval|random|randomi|st|ld|time)\b", re.IGNORECASE)
_TOKEN = re.compile(r"""(?:\\.|'[^']*'|[^\\',])+""", re.DOTALL)


class Chain(NamedTuple):
    filters: list[tuple[str, str]]  # each name, with its arguments

    @property
    def is_frame_by_frame(self) -> bool:
        return all(name in _FRAME_BY_FRAME.split() and not _BY_TIME.search(text) for name, text in self.filters)

    @property
    def deinterlaces(self) -> bool:
        return any(name in _DEINTERLACERS.split() for name, _ in self.filters)


def parse_chain(text: str) -> Chain:
    """As FFmpeg's -vf takes it, without labels.

    >>> parse_chain("scale='min(iw,640)':-2, hflip").filters
    [('scale', 'min(iw,640):-2'), ('hflip', '')]
    """
    tokens, filters = _TOKEN.findall(text), []
    if ",".join(tokens) != text or not tokens or "\0" in text:
        raise InputError(f"the filter chain {text!r} has an empty filter or a quote that is never closed")
    for token in tokens:
        if re.search(r"[][;]", re.sub(r"\\.|'[^']*'", "", token)):
            raise InputError(
                f"the filter chain {text!r} has a label or a branch; give filters with commas between them"
            )
        name, _, arguments = token.strip().partition("=")
        _check(name := name.strip())
        filters.append((name, re.sub(r"\\(.)|'([^']*)'", lambda match: match[1] or match[2], arguments)))
    return Chain(filters)


def _check(name: str) -> None:
    """Many filters can open a file or an address, and FFmpeg does not say which. So only known ones are taken."""
    if name not in (known := f"{_FRAME_BY_FRAME} {_ACROSS_FRAMES}".split()):
        if name in av.filter.filters_available or name in ("subtitles", "ass", "drawtext", "zmq"):
            raise InputError(f"the filter {name} is refused: only those are taken that can open no file or address")
        raise unknown("filter", name, sorted(av.filter.filters_available.intersection(known)))
    if name not in av.filter.filters_available:
        raise InputError(f"this build of PyAV lacks the filter {name}")
