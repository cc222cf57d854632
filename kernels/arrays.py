"""Filling and copying a vector, of numbers or of `Lanes`. A kernel's arrays have no slices to assign to."""

from typing import Any

from ismcmc.compiler.decorators import inline
from ismcmc.compiler.lanes import Lanes
from ismcmc.compiler.views import Lanes1


@inline
def fill(x: Lanes1, value: Lanes) -> None:
    """Set every element to the value."""
    for i in range(len(x)):
        x[i] = value


@inline
def copy(source: Any, target: Any) -> None:
    """Set target[i] = source[i] for every index of `target`. `source` may be the longer."""
    for i in range(len(target)):
        target[i] = source[i]
