"""Does a change alter any estimate? Runs configs with this version and with another, and compares to the last bit.

    same_estimates.py OTHER [CONFIG …]

OTHER is a folder that holds another version of the package, as `uv pip install --no-deps --target OTHER CHECKOUT`
makes. With no configs it takes every model in configs/ whose table is shipped. The times are of one run each, so only
their sum says much.
"""

import argparse
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from measure import CONFIGS, Process, print_table, run


def shipped_models() -> list[Path]:
    """The configs in configs/ that have a model and a shipped table. That leaves out studies and cluster files."""
    configs = {path: tomllib.loads(path.read_text()) for path in sorted(CONFIGS.rglob("*.toml"))}
    models = {path: config for path, config in configs.items() if "model" in config}
    return [path for path, config in models.items() if (path.parent / config["data"]["path"]).exists()]


def both_versions(config: Path, settings: dict[str, str], other: Path) -> tuple[Process, Process]:
    """Side by side, so that a machine whose speed drifts slows both alike."""
    with ThreadPoolExecutor(2) as threads:
        ours = threads.submit(run, config, settings)
        theirs = threads.submit(run, config, settings, PYTHONPATH=str(other))
    return ours.result(), theirs.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("configs", nargs="*", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    settings = dict(text.split("=", 1) for text in given.set)

    rows = []
    our_seconds = 0.0
    their_seconds = 0.0
    for config in given.configs or shipped_models():
        ours, theirs = both_versions(config, settings, given.other.resolve())
        verdict = "the same" if ours.result["estimates"] == theirs.result["estimates"] else "DIFFERENT"
        name = f"{config.parent.name}/{config.name}"
        rows.append([name, verdict, f"{ours.core_seconds:.1f}", f"{theirs.core_seconds:.1f}"])
        our_seconds += ours.core_seconds
        their_seconds += theirs.core_seconds
    print_table(["config", "estimates", "seconds of a core", "the other's"], rows)
    print(f"This version takes {our_seconds / their_seconds:.2f} of the other's time.")
    if any(row[1] == "DIFFERENT" for row in rows):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
