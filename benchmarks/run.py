"""Measure lobatto against its peers and its targets. docs/performance.md gives the method."""

from __future__ import annotations

import argparse
import os
import platform
import re
import sys
import time
from pathlib import Path

import workers
from report import Table
from sections import fixed_mesh, growth, refinement, start_up, sweeps
from stopwatch import CLOCK_VARIABLE

PAGE = workers.HERE.parent / "docs" / "performance.md"
SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        fixed_mesh.low_thrust,
        fixed_mesh.shuttle,
        fixed_mesh.pseudospectral,
        refinement.classics,
        refinement.accuracy,
        refinement.methods,
        growth.discretizing,
        growth.growth,
        growth.resolve,
        sweeps.sweep,
        start_up.imports,
    )
}


def _arguments() -> argparse.Namespace:
    listed = "\n".join(f"  {name:16}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"sections:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="by default, all")
    parser.add_argument("--write", action="store_true", help="put the tables in the page")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    parser.add_argument("--search", action="store_true", help="try MAPTOR's tolerances from 1e-2")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    return arguments


def _machine(clock: str) -> Table:
    cpu_info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu_info.read_text() if cpu_info.exists() else "")
    table = Table("machine", ("", "Measured with"))
    processor = model[1] if model else platform.machine()
    table.add("Machine", f"{processor}, {os.cpu_count()} cores, {platform.system()}; {clock} time")
    table.add("Python", platform.python_version())
    for name, label in workers.LABELS.items():
        if packages := workers.versions.get(name):
            table.add(label, ", ".join(" ".join(pair) for pair in packages.items()))
    return table


def main() -> int:
    """Run the sections. The exit status is 1 if a target was missed."""
    arguments, misses = _arguments(), []
    clock = os.environ[CLOCK_VARIABLE] = "cpu" if arguments.cpu else "wall"
    refinement.search_from_the_top = arguments.search

    def show(table: Table, write: bool) -> None:
        print(f"{table}\n", flush=True)
        misses.extend(table.misses)
        if write:
            PAGE.write_text(table.placed_in(PAGE.read_text("utf-8")), "utf-8")

    for name in arguments.sections or SECTIONS:
        print(f"## {name}: {SECTIONS[name].__doc__}\n", flush=True)
        started = time.perf_counter()
        try:
            for table in SECTIONS[name]():
                show(table, arguments.write)
        except (workers.Failed, TimeoutError) as error:
            misses.append(f"{name} did not finish: {error}")
        print(f"({name} took {time.perf_counter() - started:.0f} s)\n", file=sys.stderr)
    show(_machine(clock), arguments.write and not arguments.sections)
    print("\n".join(f"MISSED {miss}" for miss in misses) or "Every target was met.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
