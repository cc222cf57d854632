"""The errors that users see."""

import contextlib
import contextvars
import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence

_QUIET = contextvars.ContextVar("quiet", default=False)
logging.getLogger("ismcmc").addFilter(lambda record: not _QUIET.get())


class InputError(ValueError):
    """Bad input. The message names the place and the mend; the CLI exits with 2.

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
    """A sentence that offers the known word nearest to `word`, or else all of them."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "There is none to choose from."


def some_of(names: Sequence[str], most: int = 4) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """No notes or warnings from this thread. Those of a thousand series are told together, with the result."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)
