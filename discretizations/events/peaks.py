"""Smooth peaks and ramps in a rule that are so narrow that every mesh could miss them.

Such a peak is written around its time, as `exp(-((t - 3.7) / width) ** 2)` is. So it is enough to
look at the times that the rule names, and at ever smaller scales.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator

import numpy as np

from ..schemes.polynomials import interpolation_matrix
from .sampling import Sampler

_WIDEST = 1e-3  # of the horizon; the samples of a refinement were seen to find any wider peak
_OF_SPACING = 1 / 32  # of many centres; at this scale the knots of a spline do not stand out
_NARROWEST = 1e3  # times the resolution of time: an element that still has room for its points
_SHRINK = 8  # from one scale to the next
# Of a coefficient's size. A peak so low and narrow moves a state by less than a millionth.
_STANDS_OUT = 1e-3
# In units of the scale. The places beside the centre see a peak that is odd, and so zero there.
_AROUND, _WITHIN = np.array([-3.0, -2, -1, 1, 2, 3]), np.array([0.0, 1e-4, 1e-2, 0.3])
_ROOM = 4  # scales from the centre to the nearest jump or kink, which no sample may pass


def _stands_out(sampler: Sampler, centre: float, scale: float) -> bool:
    """Whether the values near a time differ from the polynomial through those around it."""
    table = sampler.table((centre + scale * np.append(_AROUND, _WITHIN)).tolist())
    around, within = np.split(table, [len(_AROUND)])
    gaps = interpolation_matrix(_AROUND, _WITHIN) @ around - within
    return bool(np.abs(gaps).max(initial=0.0) > _STANDS_OUT)


def around_peaks(
    sampler: Sampler, centres: Iterable[float], breaks: Iterable[float]
) -> Iterator[float]:
    """Each centre that has a peak, and times that close in on it from both sides.

    `breaks` are the rule's jumps and kinks.
    """
    stops, least = sorted({sampler.first, sampler.last, *breaks}), _NARROWEST * sampler.resolution
    inside = [time for time in centres if sampler.first < time < sampler.last]
    widest = min(_WIDEST, _OF_SPACING / max(len(inside), 1)) * (sampler.last - sampler.first)
    for centre in inside:
        after = bisect_left(stops, centre)
        room = min(stops[after] - centre, centre - stops[after - 1])
        scale = min(widest, room / _ROOM)
        while scale > least and _stands_out(sampler, centre, scale):
            yield from (centre - scale, centre, centre + scale)
            scale /= _SHRINK
