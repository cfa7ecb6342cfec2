"""Tables, targets, and their places in docs/performance.md."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any


def _cell(entry: Any) -> str:
    if isinstance(entry, float) and math.isfinite(entry):
        return f"{entry:,.0f}" if abs(entry) >= 100 else f"{entry:#.3g}".rstrip(".")
    return f"{entry:,}" if isinstance(entry, int) else "" if entry is None else str(entry)


@dataclass
class Table:
    """One Markdown table. `name` marks its place in the page."""

    name: str
    header: tuple[str, ...]
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    misses: list[str] = field(default_factory=list)

    def add(self, *row: Any) -> None:
        """Append a row, which may be short."""
        self.rows.append((*row, *[None] * (len(self.header) - len(row))))

    def check(self, what: str, met: bool, target: str) -> str:
        """The cell that shows a target and its verdict. A miss is remembered."""
        if not met:
            self.misses.append(f"{what}: wanted {target}")
        return f"{target}: {'met' if met else '**missed**'}"

    def at_most(self, what: str, figure: float, limit: float) -> str:
        """`check` for an upper limit."""
        return self.check(f"{what} is {figure:.3g}", figure <= limit, f"≤ {limit:g}")

    def at_least(self, what: str, figure: float, limit: float) -> str:
        """`check` for a lower limit."""
        return self.check(f"{what} is {figure:.3g}", figure >= limit, f"≥ {limit:g}")

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)

    def placed_in(self, page: str) -> str:
        """The page with this table between its two marks."""
        start, end = f"<!-- table {self.name} -->", "<!-- end -->"
        place = re.compile(f"{start}.*?{end}", re.DOTALL)
        if not place.search(page):
            raise ValueError(f"The page has no mark {start}.")
        return place.sub(lambda _: f"{start}\n\n{self}\n\n{end}", page)
