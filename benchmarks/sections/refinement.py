"""Automatic refinement: the classics to a stated tolerance, and a race with MAPTOR."""

from __future__ import annotations

import math
import statistics
from contextlib import ExitStack
from typing import Any, NamedTuple

from report import Table
from workers import Failed, Reply, Worker, interleaved

ERROR = 1e-7
PATIENCE = 30.0  # seconds for one solve


class Classic(NamedTuple):
    """A problem of `lobatto.models.classics`."""

    title: str
    # Known to better than 2e-8: the model's own, but for the shuttle, where it is Betts's value
    # in radians as MAPTOR's earlier shuttle example quotes it.
    truth: float | None = None
    rounding: float = 0.0  # of the model's published optimum, where that exceeds a relative 1e-6


CLASSICS = {
    "bryson_denham": Classic("Bryson-Denham"),
    "hypersensitive": Classic("Hypersensitive"),
    "orbit_raising": Classic("Orbit raising"),
    "goddard": Classic("Goddard rocket"),
    "shuttle": Classic("Shuttle", math.degrees(0.59587608), 5e-5),
    "shuttle_with_heating_limit": Classic("Shuttle, heating limit", math.degrees(0.53451536), 5e-5),
    "delta_iii": Classic("Delta III"),
}
# MAPTOR's search is slow, so it starts where a search from 1e-2 has ended before: at 10^-this.
MAPTOR_STARTS = {
    "bryson_denham": 7,
    "hypersensitive": 7,
    "orbit_raising": 7,
    "goddard": 7,
    "shuttle": 5,
    "shuttle_with_heating_limit": 6,
}
search_from_the_top = False


def classics() -> list[Table]:
    """Every classic from `lobatto.solve(build(), tol=1e-7)`."""
    header = ("Problem", "Objective", "Published", "Digits", "Target", "Nodes", "Seconds", "Target")
    table = Table("classics", header)
    for problem, classic in CLASSICS.items():
        with Worker("lobatto") as worker:
            published = worker.run("published", problem=problem)["objective"]
            try:
                reply = worker.run("refined", 4 * PATIENCE, problem=problem, tol=ERROR)
            except (Failed, TimeoutError) as error:
                table.add(classic.title, table.check(f"{problem}: {error}", False, "a solution"))
                continue
        gap, allowed = abs(reply["objective"] - published), classic.rounding or 1e-6 * published
        wanted = "as printed" if classic.rounding else "6 digits"
        table.add(
            classic.title,
            f"{reply['objective']:.11g}",
            f"{published:.12g}",
            f"{-math.log10(max(gap / published, 1e-16)):.1f}",
            table.check(f"{problem}, with tol met", gap <= allowed and reply["converged"], wanted),
            reply["nodes"],
            reply["seconds"],
            table.at_most(f"{problem}: the time", reply["seconds"], 30),
        )
    return [table]


def _loosest(worker: Worker, problem: str, truth: float, first: int) -> Reply:
    """The solve at the loosest power of ten that reaches ERROR, or why there is none."""
    for digits in range(first, 11):
        try:
            reply = worker.run("refined", PATIENCE, problem=problem, tol=10.0**-digits)
        except TimeoutError as error:
            return {"failure": str(error)}
        except Failed:
            continue
        if (gap := abs(reply["objective"] / truth - 1)) <= ERROR:
            return {**reply, "tol": 10.0**-digits, "error": gap}
    return {"failure": "not reached"}


def _race(problem: str) -> dict[str, Reply]:
    firsts = {"lobatto": 2, "maptor": 2 if search_from_the_top else MAPTOR_STARTS[problem]}
    with ExitStack() as stack:
        workers = {name: stack.enter_context(Worker(name)) for name in firsts}
        truth = CLASSICS[problem].truth
        truth = truth or workers["lobatto"].run("published", problem=problem)["objective"]
        found = {name: _loosest(workers[name], problem, truth, k) for name, k in firsts.items()}
        jobs = {
            name: workers[name].job("refined", problem=problem, tol=reply["tol"])
            for name, reply in found.items()
            if "tol" in reply
        }
        medians = interleaved(jobs, least=1, most=5)
    return {name: reply | medians.get(name, {}) for name, reply in found.items()}


def _add_mean(table: Table, ratios: list[float], least: float) -> None:
    mean = statistics.geometric_mean(ratios) if ratios else math.nan
    verdict = table.at_least(f"{table.name}: the mean ratio", mean, least)
    blanks = [None] * (len(table.header) - 2)
    table.add(f"Geometric mean of {len(ratios)}", *blanks, f"{mean:.3g} ({verdict})")


def accuracy() -> list[Table]:
    """Time to a true relative error of 1e-7 in the objective, against MAPTOR."""
    header = ("Problem", "lobatto: tol", "error", "seconds", "MAPTOR: tol", "error", "seconds")
    table, ratios = Table("accuracy", (*header, "MAPTOR ÷ lobatto")), []
    for problem in MAPTOR_STARTS:
        ours, theirs = _race(problem).values()
        row: list[Any] = [CLASSICS[problem].title]
        for reply in (ours, theirs):
            if "failure" in reply:
                row += [None, None, reply["failure"]]
            else:
                row += [f"{reply['tol']:.0e}", f"{reply['error']:.0e}", reply["seconds"]]
        if "failure" in ours:
            row.append(table.check(f"accuracy: {problem}", False, "an error of 1e-7"))
        elif "failure" not in theirs:
            ratios.append(theirs["seconds"] / ours["seconds"])
            row.append(ratios[-1])
        table.add(*row)
    _add_mean(table, ratios, 3)
    return [table]


def methods() -> list[Table]:
    """The two ways to refine a mesh, on every classic."""
    header = ("Problem", "hp: nodes", "seconds", "de Boor: nodes", "seconds", "Ratio of nodes")
    table, ratios = Table("methods", header), []
    with Worker("lobatto") as worker:
        worker.run("refined", problem="bryson_denham", tol=1e-3)  # pays for the first call
        for problem, classic in CLASSICS.items():
            arguments = {"problem": problem, "tol": ERROR, "max_time": PATIENCE}
            replies = [worker.run("refined", refinement=m, **arguments) for m in ("hp", "de_boor")]
            row: list[Any] = [classic.title]
            for reply in replies:
                row += [reply["nodes"], reply["seconds"] if reply["converged"] else "tol not met"]
            if all(reply["converged"] for reply in replies):
                ratios.append(replies[1]["nodes"] / replies[0]["nodes"])
                row.append(ratios[-1])
            table.add(*row)
    _add_mean(table, ratios, 1)
    return [table]
