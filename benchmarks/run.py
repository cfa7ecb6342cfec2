"""Measure lobatto against its peers and its targets. docs/performance.md gives the method."""

from __future__ import annotations

import argparse
import os
import platform
import re
import sys
import time
from pathlib import Path

import choices
import workers
from literature import FILES
from report import Table
from sections import fixed_mesh, growth, refinement, reliability, resolving, start_up, sweeps
from stopwatch import CLOCK_VARIABLE

PAGE = workers.HERE.parent / "docs" / "performance.md"
SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        reliability.literature,
        reliability.robustness,
        fixed_mesh.low_thrust,
        fixed_mesh.shuttle,
        fixed_mesh.pseudospectral,
        refinement.classics,
        refinement.asset,
        refinement.maptor,
        refinement.methods,
        growth.discretizing,
        growth.growth,
        growth.states,
        resolving.resolve,
        resolving.receding,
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
    add = parser.add_argument
    add(
        "--skip", nargs="+", default=[], choices=SECTIONS, metavar="SECTION", help="leave these out"
    )
    add("--write", action="store_true", help="put the tables in the page")
    add("--short", action="store_true", help="take fewer samples, and stop a hard problem at 20 s")
    add("--cpu", action="store_true", help="count CPU time, on a busy machine")
    add("--search", action="store_true", help="try MAPTOR's tolerances from 1e-1")
    add(
        "--problems", nargs="+", default=[], choices=FILES, metavar="NAME", help="of the literature"
    )
    add("--variants", nargs="+", default=[], choices=reliability.VARIANTS, help="for robustness")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    return arguments


def _machine() -> Table:
    cpu_info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu_info.read_text() if cpu_info.exists() else "")
    table = Table("machine", ("", "Measured with"))
    processor = model[1] if model else platform.machine()
    table.add("Machine", f"{processor}, {os.cpu_count()} cores, {platform.system()}")
    table.add("Python", platform.python_version())
    for name, label in workers.LABELS.items():
        if name not in workers.versions:
            with workers.Worker(name):  # which tells its versions
                pass
        table.add(label, ", ".join(" ".join(pair) for pair in workers.versions[name].items()))
    return table


def main() -> int:
    """Run the sections. The exit status is 1 if a target was missed."""
    arguments, misses = _arguments(), []
    os.environ[CLOCK_VARIABLE] = "cpu" if arguments.cpu else "wall"
    choices.short, choices.search_from_the_top = arguments.short, arguments.search
    choices.problems, choices.variants = arguments.problems, arguments.variants
    flags = " ".join(f"--{flag}" for flag in ("short", "cpu") if getattr(arguments, flag))

    def show(table: Table) -> None:
        print(f"{table}\n")
        for target, met in table.targets:
            print("met   " if met else "MISSED", target)
        print(flush=True)
        misses.extend(target for target, met in table.targets if not met)
        if arguments.write and table.for_page:
            PAGE.write_text(table.placed_in(PAGE.read_text("utf-8")), "utf-8")

    for name in [name for name in arguments.sections or SECTIONS if name not in arguments.skip]:
        print(f"## {name}: {SECTIONS[name].__doc__}\n", flush=True)
        started = time.perf_counter()
        try:
            tables = SECTIONS[name]()
        except (workers.Failed, TimeoutError) as error:
            misses.append(f"{name} did not finish: {error}")
            print(f"MISSED {misses[-1]}\n", flush=True)
            continue
        for table in tables:
            table.note += f" Measured with `{flags}`." if flags else ""
            table.note = table.note.strip()
            show(table)
        print(f"({name} took {time.perf_counter() - started:.0f} s)\n", file=sys.stderr)
    if arguments.write or not arguments.sections:
        show(_machine())
    print("\n".join(f"MISSED {miss}" for miss in misses) or "Every target was met.")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
