"""How lobatto's cost grows with the mesh, and what a second solve costs."""

from __future__ import annotations

from functools import partial

from report import Table
from workers import Reply, Worker, interleaved

from .fixed_mesh import TOL

MOST_GROWTH = 13.0  # for ten times the elements


def discretizing() -> list[Table]:
    """Building and discretizing alone, on meshes that grow tenfold."""
    header = ("Elements × 4 Radau", "lobatto, s", "µs a node", "Growth", "Target")
    table = Table("discretizing", (*header, "`dae.collocation`, s", "µs a node"))
    with Worker("lobatto") as ours, Worker("pyomo_dae") as stock:
        jobs = {
            (worker.name, count): worker.job("discretize", scheme="radau", elements=count, points=4)
            for worker, counts in ((ours, (100, 1000, 10_000)), (stock, (100, 1000)))
            for count in counts
        }
        replies = interleaved(jobs, seconds=0.5)

    def cost(name: str, count: int) -> tuple[float, ...]:
        reply = replies.get((name, count))
        return (reply["seconds"], 1e6 * reply["seconds"] / reply["nodes"]) if reply else ()

    for count in (100, 1000, 10_000):
        growth, verdict = None, None
        if coarser := cost("lobatto", count // 10):
            growth = cost("lobatto", count)[0] / coarser[0]
            verdict = table.at_most(f"discretizing: growth to {count}", growth, MOST_GROWTH)
        table.add(count, *cost("lobatto", count), growth, verdict, *cost("pyomo_dae", count))
    return [table]


def _one_large_solve(elements: int) -> Reply:
    arguments = {"problem": "low_thrust", "scheme": "radau", "points": 4, "tol": TOL}
    with Worker("lobatto") as worker:
        small = worker.run("fixed_mesh", elements=30, **arguments)
        reply = worker.run("fixed_mesh", elements=elements, **arguments)
    return {**reply, "memory": reply["peak"] - small["peak"], "IPOPT": reply["stages"]["solver"]}


def growth() -> list[Table]:
    """The whole solve at 3,000 and 30,000 elements."""
    jobs = {count: partial(_one_large_solve, count) for count in (3000, 30_000)}
    small, large = interleaved(jobs, seconds=10, most=5).values()
    table = Table("growth", ("", "3,000 elements", "30,000 elements", "Growth", "Target"))
    for title, key, judged in (
        ("Seconds", "seconds", True),
        ("of which in IPOPT", "IPOPT", False),
        ("Peak MB above a small solve", "memory", True),
    ):
        ratio = large[key] / small[key]
        verdict = table.at_most(f"growth of {key}", ratio, MOST_GROWTH) if judged else None
        table.add(title, small[key], large[key], ratio, verdict)
    gap = abs(large["objective"] / small["objective"] - 1)
    objectives = (f"{reply['objective']:.12f}" for reply in (small, large))
    table.add("Objective", *objectives, None, table.check("growth", gap < 1e-8, "equal to 1e-8"))
    return [table]


def resolve() -> list[Table]:
    """A second solve at 300 elements, after a Param has changed."""
    header = ("Change in thrust", "Seconds", "Iterations", "Differs from a fresh solve by")
    table = Table("resolve", (*header, "Share outside IPOPT", "Target"))
    with Worker("lobatto") as worker:
        jobs = {c: worker.job("resolve", elements=300, points=4, change=c) for c in (0.01, 0.1)}
        replies = interleaved(jobs, seconds=1.0, least=5, most=15)
    for change, reply in replies.items():
        gap = abs(reply["objective"] / reply["fresh_objective"] - 1)
        verdict = table.at_most("resolve: the gap to a fresh solve", gap, 1e-9)
        share = 1 - reply["stages"]["solver"] / reply["seconds"]
        table.add(
            f"{change:+.0%}",
            reply["seconds"],
            reply["iterations"],
            f"{gap:.0e}" if gap <= 1e-9 else verdict,
            share,
            table.at_most(f"resolve after {change:+.0%}: the share outside IPOPT", share, 0.2),
        )
    return [table]
