"""A small extension of numba, in which the kernels are written. It knows no statistics.

    lanes, views, structs   eight numbers that act as one; arrays of them; records and function pointers
    decorators              the four kinds of compiled function
    pipelines, passes       the way from a Python function to LLVM's intermediate representation
    machine_code            the way from that to an object file
    cache, compile_workers  that code on disk, and the processes that compile it in parallel
    branches, masks         the rewriting of a user's function so that it runs on lanes
    sources, digests        a user's function's syntax tree, and its name in the cache
    return_values           its result as a flat sequence

docs/kernels.md shows how to use them.
"""
