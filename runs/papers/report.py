"""What reproducing a paper gives.

A paper's `reproduce(quick: bool, step: Step) -> Report` writes no file. With `quick` it runs a
small case in a few seconds. It calls `step` with a few words before each long stage.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Step = Callable[[str], None]


class Check(NamedTuple):
    """A result and the most that it may be."""

    name: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        """NaN does not pass."""
        return bool(self.value <= self.limit)


@dataclass
class Report:
    """Tables and figures by file name, less the extension; and the checks on them."""

    title: str
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def check(self, name: str, value: float, limit: float) -> None:
        """Require `value <= limit`."""
        self.checks.append(Check(name, float(value), limit))

    @property
    def passed(self) -> bool:
        """Whether there are checks, and all pass."""
        return bool(self.checks) and all(check.passed for check in self.checks)


def largest(values: Any) -> float:
    """The largest magnitude, or NaN if any is: a case that failed must fail its checks."""
    return float(np.abs(np.asarray(values, dtype=float)).max())


def side_by_side(printed: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """Columns `x printed`, `x ours` and `x difference`; just `x ours` where nothing was printed."""
    columns = {}
    for name in ours.columns:
        if name in printed:
            columns[f"{name} printed"] = printed[name]
        columns[f"{name} ours"] = ours[name]
        if name in printed:
            columns[f"{name} difference"] = ours[name] - printed[name]
    return pd.DataFrame(columns, index=ours.index)
