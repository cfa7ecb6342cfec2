"""The errors and warnings that lobatto raises about a user's model."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable

CHANGED_RULE_ADVICE = (
    "A rule defined in a loop sees only the loop's last value; bind it with functools.partial. "
    "If you edited the component, change its rule or edit it after discretizing."
)
DELAY_ADVICE = (
    "write a delay by the method of steps, as in the example under 'Delays' in docs/time.md."
)


class ModelError(ValueError):
    """A model or an option cannot be used as given. The message names the remedy."""


class LobattoWarning(UserWarning):
    """Base class of every warning from lobatto."""


class ModelWarning(LobattoWarning):
    """The model may not mean what its author intended."""


class AccuracyWarning(LobattoWarning):
    """A result is less accurate or less definite than was asked for."""


def warn(message: str, category: type[LobattoWarning] = ModelWarning) -> None:
    """Issue a warning that points at the first line outside lobatto and Pyomo."""
    level, frame = 1, sys._getframe()
    inside = ("lobatto", "pyomo", "contextlib", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[str], most: int = 6) -> str:
    """Quote the first few distinct names and count the rest."""
    distinct = list(dict.fromkeys(names))
    shown = ", ".join(f"'{name}'" for name in distinct[:most])
    return shown if len(distinct) <= most else f"{shown} and {len(distinct) - most} more"
