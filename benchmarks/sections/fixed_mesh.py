"""All contenders on the same mesh, from the same guess, to the same solver tolerance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from report import Table
from workers import LABELS, Reply, Worker, interleaved

TOL = 1e-8
STAGES = ("discretize", "compile", "solver", "costates")
_HEADER = (
    *("Mesh", "Contender", "Seconds", "In IPOPT", "First call", "Peak MB"),
    *("Objective differs by", "lobatto ÷ this", "Target"),
)


class Race(NamedTuple):
    """One mesh."""

    scheme: str
    elements: int
    points: int
    rivals: Sequence[str]
    limit: float  # on lobatto's time over that of YAPSS
    # The peers' Radau points are the mirror image of ours, so the discretization errors differ.
    agreement: float = 1e-6

    @property
    def label(self) -> str:
        """For the table."""
        return f"{self.elements:,} × {self.points} {self.scheme.title()}"


def _run(problem: str, race: Race) -> dict[str, Reply]:
    arguments: dict[str, Any] = {"problem": problem, "scheme": race.scheme, "tol": TOL}
    arguments |= {"elements": race.elements, "points": race.points}
    with ExitStack() as stack:
        workers = {name: stack.enter_context(Worker(name)) for name in ("lobatto", *race.rivals)}
        jobs = {name: worker.job("fixed_mesh", **arguments) for name, worker in workers.items()}
        firsts = {name: job() for name, job in jobs.items()}
        medians = interleaved(jobs, seconds=3.0, most=81)
    return {
        name: {**medians[name], "first": first["seconds"], "peak": first["peak"]}
        for name, first in firsts.items()
    }


def _add_race(table: Table, race: Race, replies: Mapping[str, Reply]) -> None:
    ours = replies["lobatto"]
    for name, reply in replies.items():
        what = f"{table.name}, {race.label}"
        figures = reply["seconds"], reply["stages"].get("solver"), reply["first"]
        row = [race.label * (reply is ours), LABELS[name], *figures, round(reply["peak"])]
        if reply is not ours:
            gap = abs(reply["objective"] / ours["objective"] - 1)
            ratio = ours["seconds"] / reply["seconds"]
            verdict = table.at_most(f"{what}: the gap to {name}", gap, race.agreement)
            row += [f"{gap:.0e}" if gap <= race.agreement else verdict, ratio]
            if name == "yapss":
                row.append(table.at_most(f"{what}: the ratio to YAPSS", ratio, race.limit))
        table.add(*row)


def _tables(name: str, problem: str, races: Sequence[Race]) -> list[Table]:
    table = Table(name, _HEADER)
    titles = ("Build and discretize", "Compile", "IPOPT", "Costates", "Guess, scale, load")
    stages = Table(f"{name}-stages", ("Mesh", *titles, "Iterations"))
    for race in races:
        replies = _run(problem, race)
        _add_race(table, race, replies)
        ours = replies["lobatto"]
        parts = [ours["stages"][stage] for stage in STAGES]
        shares = [
            f"{part / ours['seconds']:.0%}" for part in (*parts, ours["seconds"] - sum(parts))
        ]
        stages.add(race.label, *shares, ours["iterations"])
    return [table, stages]


def low_thrust() -> list[Table]:
    """The low-thrust transfer on 30, 300 and 3,000 Radau elements."""
    quick, slow = ("yapss", "casadi"), ("maptor", "pyomo_dae")
    races = [
        Race("radau", 30, 4, quick + slow, 1.0),
        Race("radau", 300, 4, quick + slow, 0.75),
        Race("radau", 3000, 4, quick, 0.75),
    ]
    return _tables("low-thrust", "low_thrust", races)


def shuttle() -> list[Table]:
    """Shuttle re-entry on three meshes, since iteration counts vary from one to the next."""
    quick = ("yapss", "casadi")
    races = [
        Race("radau", 25, 4, (*quick, "maptor"), 1.0),
        Race("radau", 50, 4, quick, 1.0),
        Race("radau", 100, 4, quick, 1.0),
    ]
    return _tables("shuttle", "shuttle", races)


def pseudospectral() -> list[Table]:
    """The low-thrust transfer on one global polynomial."""
    races = [
        Race("legendre", 1, 81, ("yapss",), 1.0),
        Race("radau", 1, 80, ("yapss", "maptor"), 1.0),
    ]
    return _tables("pseudospectral", "low_thrust", races)
