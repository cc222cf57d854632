"""Real processes for the tests: Dask clusters on loopback, and a driver that signals itself part-way."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

PATIENCE = 300  # seconds; only a hang reaches it, even while kernels compile
CHUNK_ROWS = 128
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


class Dask(contextlib.ExitStack):
    """`dask scheduler` and its `dask worker`s, which run in a folder of their own."""

    def __init__(self, folder, workers=1, env=None, protocol="tcp"):
        super().__init__()
        self.folder, self.file = folder, folder / "scheduler.json"
        self._env, self._protocol, self._count = env or {}, protocol, workers
        self.workers = []

    def _start(self, *arguments, env=None):
        log = self.enter_context(open(self.folder / f"{arguments[0]}.log", "a"))  # noqa: SIM115
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *map(str, arguments), "--protocol", self._protocol, *LOOPBACK],
            cwd=self.folder,
            env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)} | self._env | (env or {}),
            stdout=log,
            stderr=log,
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def add_worker(self, *options, env=None):
        common = ["--scheduler-file", self.file, "--no-nanny", "--nthreads", 1]
        self.workers.append(self._start("worker", *common, *options, env=env))
        return self.workers[-1]

    def _written_address(self):
        assert self.scheduler.poll() is None, (self.folder / "scheduler.log").read_text()
        with contextlib.suppress(OSError, ValueError):
            return json.loads(self.file.read_text())["address"]

    def __enter__(self):
        self.folder.mkdir(exist_ok=True)
        try:
            self.scheduler = self._start("scheduler", "--port", 0, "--scheduler-file", self.file)
            for _ in range(self._count):
                self.add_worker()
            self.address = wait_for(self._written_address, "the scheduler")
        except BaseException:
            self.close()
            raise
        return self

    def client(self):
        from distributed import Client

        return Client(self.address, set_as_default=False, timeout=PATIENCE)


@pytest.fixture
def small_chunks(monkeypatch):
    """So that a short run has many chunks and blocks, as the driver below has."""
    monkeypatch.setattr("ismcmc.storage.chain.MOST_BLOCK_ROWS", CHUNK_ROWS)


def on_result(monkeypatch, number, action):
    """Calls `action` once, as the driver receives the result of that many tasks."""
    from ismcmc.phase2.blocks import Block

    receive, received = Block.receive, []

    def counting(block, rows, result):
        received.append(len(rows))
        if len(received) == number:
            action()
        return receive(block, rows, result)

    monkeypatch.setattr(Block, "receive", counting)
    return received


def noting_processes(folder):
    """A Python-bound model that leaves a file for each process that evaluates it."""
    (folder / "model.py").write_text(f"""
import os, pathlib, time
import ismcmc

def log_likelihood(mu):
    pathlib.Path({str(folder)!r}, f"cheap-{{os.getpid()}}").touch()
    return -0.5 * mu**2

def weighting(rng, mu):
    pathlib.Path({str(folder)!r}, f"exact-{{os.getpid()}}").touch()
    deadline = time.monotonic() + 0.2  # so that one process cannot finish before the other has started
    while time.monotonic() < deadline and len(list(pathlib.Path({str(folder)!r}).glob("exact-*"))) < 3:
        time.sleep(0.01)
    return -0.5 * mu**2, rng.normal(size=1)

latent = ismcmc.LatentModel(log_likelihood, weighting)
""")
    (folder / "y.csv").write_text("y\n1\n2\n3\n")
    (folder / "own.toml").write_text(
        '[data]\npath = "y.csv"\ny = "y"\n[model]\nlatent = "model.py:latent"\n[parameters]\nmu = "normal(0, 10)"\n'
        "[phase1]\nchains = 1\niterations = 700\n[phase2]\nstates_per_task = 4\n"
    )
    return folder / "own.toml"


def signalled_run(signal, pattern, number, *arguments):
    """Runs a command that gets `signal` at the `number`-th write to a path that matches `pattern`."""
    command = [sys.executable, "-P", __file__, int(signal), pattern, number, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE)


def _drive(signal, pattern, number, *arguments):
    import signal as signals

    from ismcmc.cli import main
    from ismcmc.storage import chain

    replace, counted, lock = Path.replace, [], threading.Lock()

    def replace_or_signal(partial, path):
        """The worst moment: the new content is written, and is not yet in place."""
        with lock:
            if re.search(pattern, str(path)):
                counted.append(path)
                if len(counted) == int(number):
                    os.kill(os.getpid(), int(signal))
        return replace(partial, path)

    signals.signal(signals.SIGINT, signals.default_int_handler)  # a shell's background job inherits "ignore"
    chain.MOST_BLOCK_ROWS, Path.replace, sys.argv[1:] = CHUNK_ROWS, replace_or_signal, arguments
    main()


if __name__ == "__main__":
    _drive(*sys.argv[1:])
