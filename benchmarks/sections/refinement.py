"""Automatic refinement: the classics to a stated tolerance, and races with MAPTOR and ASSET."""

from __future__ import annotations

import math
import statistics
from contextlib import ExitStack
from typing import Any, NamedTuple

import choices
from report import Table
from workers import LABELS, RELEASE, Failed, Reply, Worker, interleaved

from .fixed_mesh import STAGE_HEADER, expect, shares

ERROR = 1e-7
LOOSEST = 1  # the search for the loosest sufficient tolerance starts at 10^-this
PATIENCE = 30.0  # seconds for one solve
LONG = 3.0  # a rival's solve that takes this long is timed only once


class Classic(NamedTuple):
    """A problem of `lobatto.models.classics`."""

    title: str
    # Known to better than 2e-8: the model's own, but for the shuttle, where it is Betts's value
    # in radians as MAPTOR's earlier shuttle example quotes it.
    truth: float | None = None
    rounding: float = 0.0  # of the model's reference value, where that exceeds a relative 1e-6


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
ASSET_LIMITS = {"low_thrust": 4.0, "shuttle": 2.0}  # on lobatto's time over ASSET's
KNOWN_TO = 2e-8  # the relative error of a `truth`, below which two errors cannot be told apart


def _truth(worker: Worker, problem: str) -> float:
    known = problem in CLASSICS and CLASSICS[problem].truth
    return known or worker.run("published", problem=problem)["objective"]


def _stage_table(replies: dict[str, Reply]) -> Table:
    table = Table("classics-stages", ("Problem", *STAGE_HEADER))
    groups = {CLASSICS[problem].title: [reply] for problem, reply in replies.items()}
    for title, group in (groups | {"All seven": list(replies.values())}).items():
        found = shares(group)
        table.add(title, *(f"{share:.0%}" for share in found.values()))
    expect(table, found, ("Discretize", "Compile", "IPOPT", "Polish", "Estimate errors"))
    table.at_most(
        "the share of discretizing and compiling", found["Discretize"] + found["Compile"], 0.1
    )
    return table


def classics() -> list[Table]:
    """Every classic at `tol=1e-7`, by stage, and beside the last release."""
    table = Table("classics", ("Problem", "Objective", "Reference", "Digits", "Nodes", "Seconds"))
    header = ("Problem", "Seconds", f"at {RELEASE}", "Ratio", "Error", f"at {RELEASE}")
    change, pairs = Table("classics-change", header, for_page=False), {}
    with Worker("lobatto") as ours, Worker("release") as release:
        ours.run("watch")
        for worker in (ours, release):
            worker.run("refined", problem="low_thrust", tol=1e-3)  # pays for the first call
        for problem, classic in CLASSICS.items():
            jobs = {w: w.job("refined", problem=problem, tol=ERROR) for w in (ours, release)}
            new, old = pairs[problem] = tuple(interleaved(jobs, seconds=1.5, most=7).values())
            published = ours.run("published", problem=problem)["objective"]
            gap, allowed = abs(new["objective"] - published), classic.rounding or 1e-6 * published
            digits = -math.log10(max(gap / published, 1e-16))
            figures = f"{new['objective']:.11g}", f"{published:.12g}", f"{digits:.1f}"
            table.add(classic.title, *figures, new["nodes"], new["seconds"])
            table.check(problem, gap <= allowed and new["converged"], "its optimum, with success")
            errors = [abs(reply["objective"] / _truth(ours, problem) - 1) for reply in (new, old)]
            times = new["seconds"], old["seconds"], new["seconds"] / old["seconds"]
            change.add(classic.title, *times, *(f"{error:.0e}" for error in errors))
            change.at_most(f"the error on {problem}", errors[0], max(errors[1], KNOWN_TO))
    now, then = (sum(pair[k]["seconds"] for pair in pairs.values()) for k in (0, 1))
    change.add("All seven", now, then, now / then)
    change.at_most("the ratio of times", now / then, 0.4)
    return [table, change, _stage_table({problem: pair[0] for problem, pair in pairs.items()})]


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


def _race(problem: str, rival: str, first: int) -> tuple[Reply, Reply]:
    firsts = {"lobatto": LOOSEST, rival: first}
    with ExitStack() as stack:
        workers = {name: stack.enter_context(Worker(name)) for name in firsts}
        truth = _truth(workers["lobatto"], problem)
        found = {name: _loosest(workers[name], problem, truth, k) for name, k in firsts.items()}
        jobs = {
            name: workers[name].job("refined", problem=problem, tol=reply["tol"])
            for name, reply in found.items()
            if "tol" in reply and (name == "lobatto" or reply["seconds"] < LONG)
        }
        medians = interleaved(jobs, seconds=LONG, least=1, most=15)
    ours, theirs = (reply | medians.get(name, {}) for name, reply in found.items())
    return ours, theirs


def _races(name: str, rival: str, firsts: dict[str, int]) -> tuple[Table, dict[str, float]]:
    """The table, and lobatto's time over the rival's on each problem that both solve."""
    label = LABELS[rival]
    header = ("Problem", "lobatto: tol", "error", "seconds", f"{label}: tol", "error", "seconds")
    table, ratios = Table(name, (*header, f"lobatto ÷ {label}")), {}
    for problem, first in firsts.items():
        ours, theirs = _race(problem, rival, first)
        row: list[Any] = [CLASSICS[problem].title if problem in CLASSICS else "Low-thrust transfer"]
        for reply in (ours, theirs):
            if "failure" in reply:
                row += [None, None, reply["failure"]]
            else:
                row += [f"{reply['tol']:.0e}", f"{reply['error']:.0e}", reply["seconds"]]
        table.check(problem, "failure" not in ours, "an error of 1e-7")
        if "failure" not in ours | theirs:
            ratios[problem] = ours["seconds"] / theirs["seconds"]
        table.add(*row, ratios.get(problem))
    return table, ratios


def _add_mean(table: Table, ratios: list[float]) -> float:
    mean = statistics.geometric_mean(ratios) if ratios else math.nan
    table.add(f"Geometric mean of {len(ratios)}", *[None] * (len(table.header) - 2), mean)
    return mean


def asset() -> list[Table]:
    """Time to a true relative error of 1e-7 in the objective, against ASSET."""
    table, ratios = _races("asset", "asset", dict.fromkeys(ASSET_LIMITS, LOOSEST))
    for problem, limit in ASSET_LIMITS.items():
        table.at_most(f"the ratio on {problem}", ratios.get(problem, math.nan), limit)
    return [table]


def maptor() -> list[Table]:
    """The same against MAPTOR, on six classics."""
    firsts = dict.fromkeys(MAPTOR_STARTS, LOOSEST) if choices.search_from_the_top else MAPTOR_STARTS
    table, ratios = _races("maptor", "maptor", firsts)
    table.at_most("the mean ratio", _add_mean(table, list(ratios.values())), 1 / 3)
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
    table.at_least("the mean ratio", _add_mean(table, ratios), 1)
    return [table]
