"""From the text of flags to values."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from ...discretizations.errors import ModelError
from ...discretizations.transformations import scheme_named

_WORDS = {"true": True, "false": False, "none": None}
# Without --scheme, the first of these flags that is given chooses it.
_IMPLIED = {
    "degree": "gauss_lobatto",
    "alpha": "jacobi",
    "beta": "jacobi",
    "form": "legendre",
    "ncp": "radau",
}


def _number(text: str) -> int | float:
    try:
        return int(text)
    except ValueError:
        return float(Fraction(text) if "/" in text else text)


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for read in (_number, ast.literal_eval):
        try:
            return read(text)
        except (ValueError, SyntaxError, ZeroDivisionError):
            continue
    return text


def assignments(flag: str, texts: Sequence[str] | None, for_solver: bool = False) -> dict[str, Any]:
    """From `name=value`. A value is a number, a fraction, a Python literal, or else text."""
    found = {}
    for text in texts or ():
        name, _, given = (part.strip() for part in text.partition("="))
        if not name or not given:
            raise ModelError(f"{flag} takes NAME=VALUE, got '{text}'.")
        value = _value(given)
        if for_solver:  # "none" is a word to IPOPT
            found[name] = value if type(value) in (int, float) else given
        else:
            found[name.replace("-", "_")] = value
    return found


def _numbers(flag: str, text: str | None) -> list[int | float] | None:
    if text is None:
        return None
    try:
        return [_number(part) for part in text.strip("[]() ").replace(",", " ").split()]
    except (ValueError, ZeroDivisionError):
        raise ModelError(f"{flag} takes numbers separated by commas, got '{text}'.") from None


def _orders(flag: str, text: str | None) -> Any:
    numbers = _numbers(flag, text)
    return numbers[0] if numbers is not None and len(numbers) == 1 else numbers


class MeshFlags(NamedTuple):
    """A transformation's name, if the flags say or imply one, and its options."""

    scheme: str | None
    options: dict[str, Any]

    @classmethod
    def parse(
        cls,
        scheme: str | None,
        nfe: int | None,
        mesh: str | None,
        ncp: str | None,
        degree: str | None,
        alpha: float | None,
        beta: float | None,
        form: str | None,
    ) -> MeshFlags:
        """Check the flags before any model is built."""
        every = {
            "nfe": nfe,
            "mesh": _numbers("--mesh", mesh),
            "ncp": _orders("--ncp", ncp),
            "degree": _orders("--degree", degree),
            "alpha": alpha,
            "beta": beta,
            "form": form,
        }
        options = {name: given for name, given in every.items() if given is not None}
        if scheme is None:
            scheme = next((implied for name, implied in _IMPLIED.items() if name in options), None)
        flags = cls(scheme, options)
        transformation = flags.transformation()
        for name in options:
            if name not in transformation.CONFIG:
                own = ", ".join(f"--{key}" for key in transformation.CONFIG if key in every)
                raise ModelError(f"The scheme '{scheme}' has no --{name}. It takes {own}.")
        transformation.configure(options)
        return flags

    def transformation(self) -> Any:
        """The one to apply when the mesh is not refined."""
        return scheme_named("radau" if self.scheme is None else self.scheme)
