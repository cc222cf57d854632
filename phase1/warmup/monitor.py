"""`Monitor`, through which a warm-up reports its progress and asks whether its time is running out."""


class Monitor:
    """The base class, which reports nothing and has no time limit."""

    def begin(self, step: str, evaluations: float = 0) -> None:
        """Report that the named step begins, and about how many evaluations it will take; 0 if that is not known."""

    def advance(self, evaluations: int) -> None:
        """Report that this many more evaluations have been made."""

    def is_short_of_time(self) -> bool:
        """Whether to end each loop at once. Nothing else in a warm-up depends on the clock."""
        return False
