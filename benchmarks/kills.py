"""SIGKILL at random moments of whole runs. Each store, resumed, has to give the estimates of an undisturbed run.

A run is killed up to four times before it may finish. The phase that a kill met is read from the store that it left.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from measure import CONFIGS, as_options, ismcmc, print_table

_IMPORTS = 0.4  # seconds, in which a kill meets no work
SHORT_GBM = {"phase1.iterations": 1500, "phase1.burnin": 700, "phase1.level": 0, "phase2.level": 4}
#: Between them: the stopping rule, the warm-up's checkpoints, a chain on several cores, a surrogate, an exact sampler.
CASES = {
    "van_drivers, to a target ESS": ("van_drivers.toml", {"phase1.target_ess": 4000}),
    "van_drivers, a long warm-up": ("van_drivers.toml", {"phase1.effort": 20}),
    "van_drivers, one chain": ("van_drivers.toml", {"phase1.chains": 1, "phase1.iterations": 12_000}),
    "gbm, with a learned approximation": ("gbm.toml", SHORT_GBM | {"phase1.learn": "true", "phase1.particles": "auto"}),
    "gbm, delayed acceptance": ("gbm.toml", SHORT_GBM | {"phase1.level": 2, "phase1.sampler": "da"}),
}
PHASES = ("early warm-up", "checkpointed warm-up", "chains", "weights and summary")


def phase_of(store: Path) -> str:
    def attributes(group: Path) -> dict:
        return json.loads((group / "zarr.json").read_text())["attributes"] if (group / "zarr.json").exists() else {}

    if not (header := attributes(store)).get("ismcmc", {}).get("ready"):
        return PHASES[1 if attributes(store / "warmup" / "0") else 0]
    settings = header["config"]["phase1"]
    least = min(attributes(store / "chains" / str(chain)).get("iteration", 0) for chain in range(settings["chains"]))
    return PHASES[2 if least < attributes(store / "chains")["goal"] else 3]


def was_killed(arguments: list, seconds: float) -> bool:
    command = [sys.executable, "-m", "ismcmc", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.wait(seconds) == 0, f"{command} failed"
        except subprocess.TimeoutExpired:
            process.kill()
    return process.returncode != 0


def torment(config: str, settings: dict, kills: int, draw: random.Random) -> Counter:
    def arguments(store: str) -> list:
        return ["run", CONFIGS / config, "--store", store, "--json", "-q", *as_options(settings)]

    tally: Counter = Counter()
    for _ in range(2):  # the first may compile
        with tempfile.TemporaryDirectory() as store:
            undisturbed = ismcmc(*arguments(store))
    while tally["kills"] < kills:
        with tempfile.TemporaryDirectory() as store:
            for turn in range(min(4, kills - tally["kills"])):
                latest = _IMPORTS + (undisturbed.seconds - _IMPORTS) * 0.8**turn
                if not was_killed(arguments(store), draw.uniform(_IMPORTS, latest)):
                    break
                tally.update(["kills", phase_of(Path(store))])
            tally["stores"] += 1
            tally["identical"] += ismcmc(*arguments(store)).result["estimates"] == undisturbed.result["estimates"]
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    given, columns = parser.parse_args(), ("kills", *PHASES, "stores", "identical")
    draw = random.Random(given.seed)
    tallies = {name: torment(*case, -(-given.kills // len(CASES)), draw) for name, case in CASES.items()}
    print_table(["run", *columns], [[name, *(tally[key] for key in columns)] for name, tally in tallies.items()])
    sys.exit(any(tally["identical"] < tally["stores"] for tally in tallies.values()))


if __name__ == "__main__":
    main()
