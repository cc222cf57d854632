"""The errors that users see, helpers for wording their messages, and a way to silence the log."""

import contextlib
import contextvars
import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence

_QUIET = contextvars.ContextVar("quiet", default=False)
logging.getLogger("ismcmc").addFilter(lambda record: not _QUIET.get())


class InputError(ValueError):
    """Bad input. The message says where it is and how to correct it; the CLI exits with 2.

    Examples
    --------
    >>> import ismcmc
    >>> try:
    ...     ismcmc.Compute(workers=0)
    ... except ismcmc.InputError as error:
    ...     print(error)
    --workers 0: give a whole number, 1 or more.
    """


class RunError(RuntimeError):
    """A failure while running, or an incomplete or damaged store; the CLI exits with 1.

    Examples
    --------
    >>> import ismcmc
    >>> issubclass(ismcmc.RunError, RuntimeError)
    True
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known word nearest to `word`, or lists them all if none is near."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."


def some_of(names: Sequence[str], most: int = 4) -> str:
    """Return the first `most` names and a count of the rest, such as "a, b, c, d and 3 more"."""
    shown = ", ".join(names[:most])
    if len(names) > most:
        return f"{shown} and {len(names) - most:,} more"
    return shown


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop the notes and warnings that this thread logs within the block.

    A run of a thousand series would repeat them for each, so it reports them together with the result instead.
    """
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)
