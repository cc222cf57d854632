"""Which of two compiler pipelines numba is given: our short one, or its own."""

import functools

import numba
from numba.core.compiler import Compiler

#: The minor releases of numba whose private methods `passes.py` has been tested against. An override that no longer
#: matches might miscompile in silence, so a release is listed only once the whole test suite has passed on it.
TESTED_RELEASES = {(0, 68)}


@functools.cache
def pipeline_class() -> type:
    """The short pipeline on a tested release of numba, and otherwise numba's own, which only compiles more slowly."""
    if numba.version_info.short not in TESTED_RELEASES:
        return Compiler
    from ismcmc.compiler.passes import ShortCompiler  # even its imports are of numba's private parts

    return ShortCompiler
