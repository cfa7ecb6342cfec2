"""Contenders as subprocesses, the peers in environments of their own."""

from __future__ import annotations

import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
PEERS = {"yapss": "yapss==0.2.3", "maptor": "maptor==0.2.1"}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1"
)
LABELS = {
    "lobatto": "lobatto",
    "yapss": "YAPSS",
    "maptor": "MAPTOR",
    "pyomo_dae": "`dae.collocation`, pounce",
    "casadi": "CasADi by hand",
}
Reply = dict[str, Any]
versions: dict[str, dict[str, str]] = {}  # of each contender that has run


class Failed(Exception):
    """A contender raised an error or died."""


def environment() -> dict[str, str]:
    """For any measured process."""
    return {**os.environ, **ONE_THREAD, "MPLBACKEND": "Agg"}


@cache
def interpreter(name: str) -> str:
    """The Python that has this contender; a peer is installed on first use."""
    if name not in PEERS:
        return sys.executable
    folder = HERE.parent / ".bench" / name
    python, receipt = str(folder / "bin" / "python"), folder / PEERS[name]
    if not receipt.exists():
        print(f"Installing {PEERS[name]} in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEERS[name]], check=True)
        receipt.touch()
    return python


class Worker:
    """One process that has imported one contender."""

    def __init__(self, name: str) -> None:
        self.name, self._log = name, tempfile.TemporaryFile("w+")
        self._process: Any = subprocess.Popen(
            [interpreter(name), HERE / "serve.py", name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment(),
            text=True,
        )
        greeting = self._reply()
        self.import_seconds, versions[name] = greeting["seconds"], greeting["versions"]

    def __enter__(self) -> Worker:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.communicate()
        self._log.close()

    def _reply(self, limit: float = 0) -> Reply:
        if not (line := self._process.stdout.readline()):
            if -self._process.wait() in (signal.SIGALRM, signal.SIGPROF):
                raise TimeoutError(f"no answer in {limit:g} s")
            self._log.seek(0)
            raise Failed(f"{self.name} died: {self._log.read()[-1000:]}")
        reply = json.loads(line)
        if "failure" in reply:
            raise Failed(f"{self.name}: {reply['failure']}")
        return reply

    def start(self, job: str, limit: float = 300, **arguments: Any) -> None:
        """Call a function of the contender's module, and do not wait."""
        print(json.dumps([job, limit, arguments]), file=self._process.stdin, flush=True)

    def run(self, job: str, limit: float = 300, **arguments: Any) -> Reply:
        """The same, and wait at most `limit` seconds for the reply."""
        self.start(job, limit, **arguments)
        return self._reply(limit)

    def job(self, job: str, **arguments: Any) -> Callable[[], Reply]:
        """The same call, for later."""
        return partial(self.run, job, **arguments)


def median_reply(replies: Sequence[Reply]) -> Reply:
    """The reply of median time, so that its stages add up; of two, the slower."""
    middle = statistics.median_high(reply["seconds"] for reply in replies)
    return next(reply for reply in replies if reply["seconds"] == middle)


def interleaved(
    jobs: Mapping[Any, Callable[[], Reply]], seconds: float = 3.0, least: int = 3, most: int = 21
) -> dict[Any, Reply]:
    """Run the jobs in turn, each until it has had its `seconds`, and take the medians."""
    replies: dict[Any, list[Reply]] = {key: [] for key in jobs}
    for done in range(most):
        for key, job in jobs.items():
            if done < least or sum(reply["seconds"] for reply in replies[key]) < seconds:
                replies[key].append(job())
    return {key: median_reply(found) for key, found in replies.items()}
