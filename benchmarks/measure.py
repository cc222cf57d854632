"""Timing whole processes, and printing tables."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
CONFIGS = HERE.parent / "configs"


class Process(NamedTuple):
    seconds: float
    megabytes: float  # the peak resident size
    output: str
    files: int = 0
    core_seconds: float = 0.0

    @property
    def result(self) -> dict[str, Any]:
        return json.loads(self.output)


def timed(*command: Any, **environment: str) -> Process:
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        before = time.perf_counter()
        process = subprocess.Popen(
            [str(word) for word in command], stdout=out, stderr=errors, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - before
        out.seek(0), errors.seek(0)
        if status:
            raise SystemExit(f"{command} failed:\n{errors.read()}")
        return Process(seconds, usage.ru_maxrss / 1024, out.read(), core_seconds=usage.ru_utime + usage.ru_stime)


def ismcmc(*arguments: Any, **environment: str) -> Process:
    return timed(sys.executable, "-m", "ismcmc", *arguments, **environment)


def as_options(settings: dict[str, Any]) -> list[str]:
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def run(config: Path, settings: dict[str, Any], **environment: str) -> Process:
    with tempfile.TemporaryDirectory() as folder:
        process = ismcmc("run", config, "--store", folder, "--json", "-q", *as_options(settings), **environment)
        return process._replace(files=sum(1 for _ in Path(folder).rglob("*")))


def rscript(script: str, *arguments: Any) -> Process:
    cache = Path(tempfile.gettempdir(), f"ismcmc-peers-{os.getuid()}")
    cache.mkdir(exist_ok=True)
    return timed("Rscript", HERE / "peers" / script, *arguments, OPENBLAS_NUM_THREADS="1", PEER_CACHE=str(cache))


def least_ess(process: Process) -> float:
    return min(row["ess"] for row in process.result["estimates"].values() if row["ess"])


def least_rate(process: Process) -> float:
    """Effective draws a second, of the slowest quantity."""
    return least_ess(process) / process.seconds


def largest_gap(one: Process, other: Process, names: Sequence[str] = ()) -> float:
    """Between the means of two runs, in standard errors."""
    first, second = one.result["estimates"], other.result["estimates"]
    pairs = ((first[name], second[name]) for name in names or first)
    return max(abs(a["mean"] - b["mean"]) / math.hypot(a["mcse"], b["mcse"]) for a, b in pairs)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
