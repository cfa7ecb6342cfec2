"""Raise the order where the solution is smooth, and split where it is not."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .estimates import Local
from .mesh import SHORTEST, Mesh

MOST = 10  # points an element
_SMOOTH = 0.35  # the largest decay ratio at which one more point is worth more than a split


def _parts(
    excess: float, count: int, decay: float, lean: int, at_edge: bool
) -> tuple[list[float], int]:
    """Where to cut an element whose error is `excess` times too large, and the new order."""
    if decay < _SMOOTH:
        wanted = count + math.ceil(math.log(excess) / -math.log(decay))
        if wanted <= MOST:
            return [], wanted
        order = max(count, min(wanted, MOST - 2))
        left = excess * decay ** (order - count)
        pieces = min(max(math.ceil(left ** (1 / (order + 1))), 2), 6)
        return [k / pieces for k in range(1, pieces)], order
    order = min(count + (excess > 1e3), 6)
    if lean and at_edge:  # a boundary layer or a singular end: grade towards it
        cuts = [1 / 64, 1 / 16, 1 / 4] if excess > 100 else [1 / 4]
        return cuts if lean < 0 else [1 - cut for cut in reversed(cuts)], order
    pieces = 2 + (excess > 30) + 2 * (excess > 1e3)
    return [k / pieces for k in range(1, pieces)], order


def refined(mesh: Mesh, local: Local, target: float) -> Mesh:
    """A mesh on which each element's error should be below `target`."""
    breakpoints, counts = [], []
    anchors = np.isin(mesh.breakpoints, np.union1d(mesh.anchors, mesh.kinks))
    for k, (start, length, count) in enumerate(
        zip(mesh.breakpoints, mesh.lengths, mesh.counts, strict=False)
    ):
        cuts: list[float] = []
        if local.errors[k] > target and length > 100 * SHORTEST * mesh.horizon:
            lean = int(local.lean[k])
            cuts, count = _parts(
                2 * local.errors[k] / target, count, local.decay[k], lean, anchors[k + (lean > 0)]
            )
        breakpoints += [start + length * cut for cut in (0.0, *cuts)]
        counts += [count] * (len(cuts) + 1)
    return mesh.on(np.append(breakpoints, mesh.breakpoints[-1]), np.array(counts))


def finer(mesh: Mesh) -> Mesh:
    """A mesh that is better on every element, to measure the error against."""
    full = mesh.counts > MOST + 2
    return replace(mesh, counts=np.where(full, MOST - 1, mesh.counts + 2)).divided(1 + full)
