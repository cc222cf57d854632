"""Many Poisson series of 100 rows in one run, beside a loop of commands, which is timed on a few of them."""

import argparse
import contextlib
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from measure import ismcmc, print_table, timed

LOOPED = 20
CONFIG = """
[data]
path = "long.csv"
y = "count"
time = "t"
[model]
latent = "structural"
family = "poisson"
[parameters]
sd_level = "halfnormal(0.5)"
"""


def long_table(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    steps = rng.uniform(0.03, 0.15, (count, 1)) * rng.standard_normal((count, 100))
    counts = rng.poisson(np.exp(rng.uniform(1, 4, (count, 1)) + steps.cumsum(axis=1)))
    return pd.DataFrame(
        {"shop": np.arange(count).repeat(100), "t": np.tile(np.arange(100), count), "count": counts.ravel()}
    )


def watch(peaks: list[float], done: threading.Event) -> None:
    """The memory of the driver and its workers together, with shared pages counted once."""
    while not done.wait(2):
        with contextlib.suppress(psutil.Error):
            peaks.append(
                sum(child.memory_full_info().pss for child in psutil.Process().children(recursive=True)) / 2**20
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=int, nargs="*", default=[1000, 10_000])
    parser.add_argument("--release", metavar="PYTHON", help="a Python that has an earlier ismcmc, for a second loop")
    rows, given = [], parser.parse_args()
    pythons = [sys.executable, *filter(None, [given.release])]
    for count in given.counts:
        with tempfile.TemporaryDirectory() as name:
            (config := Path(name, "long.toml")).write_text(CONFIG)
            table, alone = long_table(count), {python: [] for python in pythons}
            for shop in range(LOOPED + 1):  # the first may compile
                table[table.shop == shop].to_csv(Path(name, "long.csv"), index=False)
                for python, seconds in alone.items():
                    with tempfile.TemporaryDirectory() as store:
                        seconds.append(
                            timed(python, "-P", "-m", "ismcmc", "run", config, "--store", store, "-q").seconds
                        )
            table.to_csv(Path(name, "long.csv"), index=False)
            peaks, done, store = [0.0], threading.Event(), Path(name, "all")
            threading.Thread(target=watch, args=(peaks, done), daemon=True).start()
            process = ismcmc("run", config, "--store", store, "--set=data.group=shop", "-q", "--json")
            done.set()
            loops, paths = [count * np.mean(seconds[1:]) for seconds in alone.values()], list(store.rglob("*"))
            warned = sum(bool(group["warnings"]) for group in process.result["groups"].values())
            figures = (
                process.seconds,
                *(x for loop in loops for x in (loop, loop / process.seconds)),
                max(peaks),
                len(paths),
            )
            rows.append(
                [f"{value:,.0f}" for value in (count, *figures, sum(p.stat().st_size for p in paths) / 1e6, warned)]
            )
    loops = ["a loop, s", "ratio", "the release's loop, s", "ratio"][: 2 * len(pythons)]
    print_table(["series", "seconds", *loops, "peak MiB", "files", "MB", "with a warning"], rows)


if __name__ == "__main__":
    main()
