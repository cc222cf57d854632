"""Where a run's tasks go: an embedded cluster, a running one, or one started through a batch system."""

import contextlib
import json
import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ismcmc.base.cores import usable_cores
from ismcmc.base.errors import InputError, RunError
from ismcmc.cluster import jobqueue
from ismcmc.cluster.pool import DaskPool
from ismcmc.cluster.site import Site, read_site
from ismcmc.cluster.worker import build_id

log = logging.getLogger("ismcmc")
LOOPBACK = "127.0.0.1"
#: The embedded cluster shares the GIL with the driver, so its housekeeping is turned down.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.large-graph-warning-threshold": "1TB",
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


@dataclass(frozen=True)
class Compute:
    """Where to run. Give at most one of the first five; with none, an embedded cluster uses every core.

    Parameters
    ----------
    workers : int, optional
        The cores to use on this machine.
    scheduler : str, optional
        The address of a running Dask scheduler.
    scheduler_file : path, optional
        The file that a running Dask scheduler wrote.
    cluster : path, optional
        A cluster file: workers are started through SLURM or PBS.
    client : distributed.Client, optional
        An open client.
    timeout : float, default 30
        Seconds to wait for a scheduler, and for its first worker.
    processes : bool, default False
        Give the embedded cluster processes for threads. That speeds up a `LatentModel`, and needs a ``__main__`` guard.

    Examples
    --------
    >>> import ismcmc
    >>> counts, priors = [2, 0, 3, 5, 4, 9, 7, 6], {"sd_level": "halfnormal(0.5)"}
    >>> model = ismcmc.Model(counts, latent="structural", family="poisson", parameters=priors)
    >>> fit = ismcmc.run(model, compute=ismcmc.Compute(workers=1), progress=False)
    """

    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | Path | None = None
    cluster: str | Path | None = None
    client: Any = None
    timeout: float = 30.0
    processes: bool = False

    def __post_init__(self) -> None:
        names = ("workers", "scheduler", "scheduler_file", "cluster", "client")
        given = [f"--{name.replace('_', '-')}" for name in names if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where to run. Give only one.")
        if self.workers is not None and not (isinstance(self.workers, int) and self.workers >= 1):
            raise InputError(f"--workers {self.workers}: give a whole number, 1 or more.")

    @property
    def local_threads(self) -> int:
        return self.workers or usable_cores()

    @property
    def is_embedded(self) -> bool:
        return not (self.scheduler or self.scheduler_file or self.cluster or self.client)


def as_compute(compute: Any) -> Compute:
    return compute if isinstance(compute, Compute) else Compute(client=compute)


def _embedded(compute: Compute, stack: contextlib.ExitStack) -> Any:
    """Threads, not processes: the kernels release the GIL, nothing is compiled twice, and a script needs no guard."""
    import dask
    from distributed import Client, LocalCluster
    from distributed.comm.inproc import global_manager

    stack.enter_context(dask.config.set(_QUIET | {"distributed.scheduler.work-stealing": compute.processes}))
    # Dask names in-process addresses by its route to a public host, and warns where there is none.
    global_manager._ip = global_manager._ip or LOOPBACK
    count = compute.local_threads
    cluster = LocalCluster(
        worker_class=None if compute.processes else _loopback_worker(),
        n_workers=count if compute.processes else 1,
        threads_per_worker=1 if compute.processes else count,
        processes=compute.processes,
        host=LOOPBACK if compute.processes else None,
        protocol=None if compute.processes else "inproc://",  # else Dask's TLS settings would open a port
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    stack.callback(_close, cluster)
    client = Client(cluster, set_as_default=False)
    stack.callback(_close, client)
    return client


def _loopback_worker() -> type:
    from distributed import Worker

    class LoopbackWorker(Worker):
        """An in-process worker would serve its HTTP pages on every interface."""

        def start_http_server(self, routes: Any, dashboard_address: Any) -> None:
            super().start_http_server(routes, f"{LOOPBACK}:0")

    return LoopbackWorker


def _close(thing: Any) -> None:
    with contextlib.suppress(Exception):  # a task that is still running must not hide why we are leaving
        thing.close(timeout=5)


def _address_in(path: Path, timeout: float) -> str:
    """Dask itself would wait for the file for ever."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return str(json.loads(path.read_text())["address"])
        except (OSError, ValueError, KeyError, TypeError):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{path} is missing or is no Dask scheduler file. Start `dask scheduler --scheduler-file` first."
                ) from None
            time.sleep(0.2)


def _running(compute: Compute, stack: contextlib.ExitStack) -> Any:
    from distributed import Client

    class BoundedClient(Client):
        """Dask would wait for ever on a port that accepts the connection and then says nothing."""

        def start(self, **options: Any) -> None:
            super().start(callback_timeout=compute.timeout + 1, **options)

    client = compute.client
    if client is None:
        address = compute.scheduler or _address_in(Path(compute.scheduler_file or ""), compute.timeout)
        try:
            client = BoundedClient(address, timeout=compute.timeout, set_as_default=False)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"Cannot use the scheduler address {address!r}: {error}. Write it as tcp://HOST:PORT."
            ) from None
        except (OSError, RuntimeError) as error:
            raise RunError(
                f"No Dask scheduler answered at {address} within {compute.timeout:.0f} s ({str(error) or 'silence'}). "
                "Check the address, that the scheduler is running, and its TLS settings."
            ) from None
        stack.callback(_close, client)
    elif not isinstance(client, Client) or client.asynchronous or client.status != "running":
        raise InputError(f"compute must be an ismcmc.Compute or an open, synchronous Dask Client, not {client!r}.")
    log.info("Dask dashboard: %s", client.dashboard_link)
    try:
        client.wait_for_workers(1, timeout=compute.timeout)
        _check_versions(client)
    except TimeoutError:
        raise RunError(
            f"The scheduler at {client.scheduler.address} has had no worker for {compute.timeout:.0f} s. "
            "Start some with `dask worker`, or wait longer with --timeout."
        ) from None
    except OSError as error:
        raise RunError(f"The connection to the Dask scheduler was lost ({error}). Check that it is running.") from None
    return client


def _check_versions(client: Any) -> None:
    def installed() -> str:
        # Sent as code, because the worker may not have this package at all.
        try:
            from ismcmc.cluster.worker import build_id as theirs
        except ImportError:
            return "not installed"
        return theirs()

    if client.run_on_scheduler(installed) == "not installed":
        raise RunError(f"The scheduler at {client.scheduler.address} lacks ismcmc. Start it where ismcmc is installed.")
    answers = client.run(installed, on_error="ignore")  # a worker may be leaving; each task checks again
    others = {address: found for address, found in answers.items() if found != build_id()}
    if others:
        address, found = next(iter(others.items()))
        raise RunError(
            f"{len(others)} worker(s) differ from this ismcmc, {build_id()}: on {address} it is {found}. "
            "Install the same version on every worker."
        )


def _batch_pool(site: Site, stack: contextlib.ExitStack, own_modules: Sequence[str]) -> DaskPool:
    def connect() -> Any:
        import dask
        from distributed import Client

        stack.enter_context(dask.config.set(jobqueue.SETTINGS))
        jobs = jobqueue.WorkerJobs(site)
        stack.callback(jobs.cluster.close)
        client = Client(jobs.cluster, set_as_default=False)
        stack.callback(_close, client)
        jobs.request()
        pool.check_coming = jobs.check_coming
        log.info("Asked %s for %d job(s). Dask dashboard: %s", site.system, site.jobs, client.dashboard_link)
        return client

    pool = DaskPool(connect, site.patience, own_modules)
    return pool


@contextlib.contextmanager
def open_pool(compute: Compute, own_modules: Sequence[str] = ()) -> Iterator[DaskPool]:
    """A running cluster is checked at once. Any other is started when the first task comes."""
    with contextlib.ExitStack() as stack:
        if compute.cluster:
            pool = _batch_pool(read_site(Path(compute.cluster), needs_jobqueue=True), stack, own_modules)
        elif compute.is_embedded:
            pool = DaskPool(lambda: _embedded(compute, stack), math.inf, own_modules)
        else:
            client = _running(compute, stack)
            pool = DaskPool(lambda: client, max(compute.timeout, 1), own_modules)
        try:
            yield pool
        finally:
            pool.close()
