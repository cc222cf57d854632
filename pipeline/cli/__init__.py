"""The `ismcmc` command. Each command imports what it needs, so that `--help` answers at once."""

import contextlib
import logging
import os
import signal
import sys
import threading
from types import FrameType
from typing import Any

import click

from ismcmc.base.errors import InputError, RunError
from ismcmc.base.process import tune_process
from ismcmc.base.version import __version__
from ismcmc.cli import check_commands, fit_commands, result_commands


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="ismcmc")
def commands() -> None:
    """Exact Bayesian inference for state space models: approximate MCMC, corrected in parallel."""


for _command in (*fit_commands.COMMANDS, *result_commands.COMMANDS, *check_commands.COMMANDS):
    commands.add_command(_command)


class Stopped(BaseException):
    """A signal, whose number is the argument, asked the run to stop. Each phase saves its work as this propagates."""


def _stop(number: int, frame: FrameType | None) -> None:
    raise Stopped(number)


def _stop_again(lost: Any) -> None:
    """Send the signal again shortly, if its `Stopped` was lost. This is the `sys.unraisablehook`.

    Python drops an exception that is raised inside a finaliser or a C callback, and a signal may land there.
    """
    if isinstance(lost.exc_value, Stopped):
        threading.Timer(0.02, os.kill, (os.getpid(), lost.exc_value.args[0])).start()
    else:
        sys.__unraisablehook__(lost)


def execute(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        return commands.main(arguments, "ismcmc", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (InputError, RunError) as error:
        click.echo(f"Error: {error}", err=True)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        click.echo("Error: out of memory. Use fewer --workers or particles; the same command then goes on.", err=True)
        return 1
    except Stopped as stop:
        with contextlib.suppress(OSError):
            click.echo("Stopped. What was finished is stored, and the same command goes on from there.", err=True)
        return 128 + stop.args[0]  # the shell's convention for a process that a signal ended


def main() -> None:
    """The entry point of `ismcmc`: set up logging and signals, run the command, and end the process with its status."""
    # The run's own threads fill the cores, and OpenBLAS's threads are slow to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tune_process()
    log = logging.getLogger("ismcmc")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # an ignored signal stays ignored, as under nohup
            signal.signal(number, _stop)
    sys.unraisablehook = _stop_again
    status = execute()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    # Everything is on disk. A normal exit would wait for any filter that is still running on a thread.
    os._exit(status)
