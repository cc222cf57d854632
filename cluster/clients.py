"""`Compute`, which says where a run's tasks go, and `open_pool`, which makes the pool for it.

The tasks run on this machine's threads or processes, on a running Dask cluster, or on Dask workers that are started as
batch jobs.
"""

import contextlib
import json
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ismcmc.base.errors import InputError, RunError
from ismcmc.base.machine import Machine, memory_bytes, usable_cores
from ismcmc.base.process import tune_process
from ismcmc.base.tasks import Pool
from ismcmc.cluster.credentials import credentials
from ismcmc.cluster.link import Link, Supply, tightest_worker
from ismcmc.cluster.local import ThreadPool, Threads
from ismcmc.cluster.pool import DaskPool
from ismcmc.cluster.serialised_jobs import Packer
from ismcmc.cluster.site import Site, read_site
from ismcmc.cluster.worker import build_id
from ismcmc.cluster.worker_jobs import WorkerJobs, logs_of

log = logging.getLogger("ismcmc")
LOOPBACK = "127.0.0.1"
# The seconds of work on one core from which it pays to use each kind of worker. They are round figures: lower ones
# would burden short runs with the start-up, and higher ones would leave long runs without workers for longer.
_BREAK_EVEN_RUNNING = 3.0  # the workers of a running cluster have only to load the kernels
_BREAK_EVEN_PROCESSES = 5.0  # local processes have to start as well
_BREAK_EVEN_JOBS = 30.0  # batch jobs also wait in the queue
#: A local cluster shares the cores with the driver, so its housekeeping is turned down.
_LOCAL_DASK_CONFIG = {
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
    """Where to run. Give at most one of the first five; with none, the run uses every core here.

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
        Use processes in place of threads here. That speeds up a `LatentModel`, and needs a ``__main__`` guard.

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
        """The number of cores to use on this machine."""
        return self.workers or usable_cores()

    @property
    def is_embedded(self) -> bool:
        """Whether all the work runs on this machine, with no scheduler or batch system named."""
        return not (self.scheduler or self.scheduler_file or self.cluster or self.client)


def as_compute(compute: Any) -> Compute:
    """Return the API's `compute` argument as a `Compute`. It may also be a Dask client, or None for the default."""
    return compute if isinstance(compute, Compute) else Compute(client=compute)


def _start_local_cluster(compute: Compute, stack: contextlib.ExitStack) -> Any:
    """Start Dask worker processes on this machine and return their client. Closing `stack` stops them."""
    import dask
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(_LOCAL_DASK_CONFIG))
    # TLS is needed even here, because other users of this machine can reach the loopback address.
    security = stack.enter_context(credentials(None)).security
    cluster = LocalCluster(
        n_workers=Machine(memory_bytes(), compute.local_threads).processes,
        threads_per_worker=1,
        host=LOOPBACK,
        protocol="tls://",
        security=security,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    stack.callback(_close, cluster)
    client = Client(cluster, security=security, set_as_default=False, direct_to_workers=True)
    stack.callback(_close, client)
    client.run(tune_process)
    return client


def _close(resource: Any) -> None:
    with contextlib.suppress(Exception):  # a task that is still running must not hide why we are leaving
        resource.close(timeout=5)


def _address_in(path: Path, timeout: float) -> str:
    """Return the address in a scheduler file, waiting up to `timeout` seconds for it. Dask would wait for ever."""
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


def _connect_to_running(compute: Compute, stack: contextlib.ExitStack) -> Any:
    """Return a client of the user's running cluster, once that has a worker and the same ismcmc as this process."""
    from distributed import Client

    class BoundedClient(Client):
        """A client that gives up on a port that accepts the connection and never answers. Dask's would hang."""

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
    """Raise `RunError` if the scheduler lacks ismcmc, or if a worker's `build_id` differs from this process's."""

    def installed() -> str:
        # A nested function is pickled by value, so it also runs on a worker that lacks this package.
        try:
            from ismcmc.cluster.worker import build_id as remote_build_id
        except ImportError:
            return "not installed"
        return remote_build_id()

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


def _batch_supply(site: Site, processes: bool, stack: contextlib.ExitStack) -> Supply:
    """Return a supply of workers from batch jobs. Only its `connect` starts a scheduler and queues the jobs."""

    def connect() -> Any:
        from distributed import Client, Scheduler, SpecCluster

        try:
            logs_of(site).mkdir(parents=True, exist_ok=True)
            security, tls_options = stack.enter_context(credentials(logs_of(site)))
            place = {"host": site.host} if site.host else {"interface": site.interface}
            options = {"protocol": "tls://", "security": security, "port": 0, "dashboard_address": f"{LOOPBACK}:0"}
            scheduler = {"cls": Scheduler, "options": place | options | {"dashboard": True}}
            cluster = SpecCluster(scheduler=scheduler, security=security, silence_logs=logging.CRITICAL)
        except (RuntimeError, OSError) as error:
            raise RunError(
                f"Cannot start a Dask scheduler on {site.host or site.interface}: {error}. Check the cluster file."
            ) from None
        stack.callback(_close, cluster)
        client = Client(cluster, security=security, set_as_default=False)
        stack.callback(_close, client)
        jobs = WorkerJobs(site, cluster.scheduler_address, processes, tls_options)
        stack.callback(jobs.close)
        supply.keep_up = jobs.keep_up
        log.info("Asked %s for %d job(s). Dask dashboard: %s", site.system, site.jobs, client.dashboard_link)
        return client

    supply = Supply(connect, _BREAK_EVEN_JOBS, patience=site.patience, costs_idle=True, machine=site.machine)
    return supply


def _supply(compute: Compute, holds_gil: bool, stack: contextlib.ExitStack) -> Supply:
    """Return the source of Dask workers that `compute` asks for. Closing `stack` stops whatever it has started."""
    if compute.cluster:
        site = read_site(Path(compute.cluster), for_workers=True)
        return _batch_supply(site, holds_gil or compute.processes, stack)
    if compute.is_embedded:
        return Supply(lambda: _start_local_cluster(compute, stack), _BREAK_EVEN_PROCESSES, is_remote=False)
    client = _connect_to_running(compute, stack)
    patience = max(compute.timeout, 1)
    return Supply(lambda: client, _BREAK_EVEN_RUNNING, patience=patience, machine=tightest_worker(client))


@contextlib.contextmanager
def open_pool(compute: Compute, own_modules: Sequence[str] = (), holds_gil: bool = False) -> Iterator[Pool]:
    """Yield the pool that `compute` asks for. On leaving, abandon its tasks and stop any workers that it started.

    A running cluster is checked at once, and any other is started only when there is work for it. `own_modules` names
    the modules of the user's own code, which is sent to the workers. `holds_gil` says that the model runs Python code,
    which threads cannot run in parallel.
    """
    with contextlib.ExitStack() as stack:
        pool: Pool
        if compute.is_embedded and not (compute.processes and compute.local_threads > 1):
            threads = stack.enter_context(contextlib.closing(Threads(compute.local_threads)))
            pool = ThreadPool(threads, holds_gil)
        else:
            pool = DaskPool(Link(_supply(compute, holds_gil, stack)), Packer(own_modules))
        try:
            yield pool
        finally:
            pool.give_up()
