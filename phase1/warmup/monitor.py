"""How a warm-up reports its progress, and learns that its time is running out."""


class Monitor:
    """This one is silent, and has all the time in the world."""

    def begin(self, step: str, evaluations: float = 0) -> None:
        """A step begins, which will take about so many evaluations; 0 if that is not known."""

    def advance(self, evaluations: int) -> None:
        """So many more have been made."""

    def is_short_of_time(self) -> bool:
        """Whether to end each loop at once. Nothing else in a warm-up depends on the clock."""
        return False
