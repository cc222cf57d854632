"""Small dense algebra for eight values of θ: a Gram matrix, its Cholesky factor, and triangular solves."""

import math

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.views import Floats, Lanes1, Lanes2
from ismcmc.kernels.observations import read

# How many observations' products are summed in registers at once. More saves loads and stores of the Gram matrix, but
# needs a larger buffer.
CHUNK = 32


@inline
def _add_tile(chunk: Lanes2, count: int, i: int, j: int, out: Lanes2) -> None:
    """Add to the 3 × 2 tile of `out` at (i, j) its part of C Cᵀ, with the six sums kept in registers.

    Both arrays have spare rows, and `out` a spare column, so that no tile is partial.
    """
    a = chunk[i]
    b = chunk[i + 1]
    c = chunk[i + 2]
    d = chunk[j]
    e = chunk[j + 1]
    ad = out[i, j]
    ae = out[i, j + 1]
    bd = out[i + 1, j]
    be = out[i + 1, j + 1]
    cd = out[i + 2, j]
    ce = out[i + 2, j + 1]
    for t in range(count):
        ad = ad + a[t] * d[t]
        ae = ae + a[t] * e[t]
        bd = bd + b[t] * d[t]
        be = be + b[t] * e[t]
        cd = cd + c[t] * d[t]
        ce = ce + c[t] * e[t]
    out[i, j] = ad
    out[i, j + 1] = ae
    out[i + 1, j] = bd
    out[i + 1, j + 1] = be
    out[i + 2, j] = cd
    out[i + 2, j + 1] = ce


@helper
def add_products(chunk: Lanes2, count: int, size: int, out: Lanes2) -> None:
    """Add C Cᵀ to the lower triangle of `out`, where C is the first `size` rows and `count` columns of `chunk`."""
    for i in range(0, size, 3):
        for j in range(0, min(i + 3, size), 2):
            _add_tile(chunk, count, i, j, out)


@helper
def cholesky(matrix: Lanes2, floors: Floats) -> Lanes:
    """Overwrite the lower triangle of the matrix's first len(floors) rows with its Cholesky factor.

    The pivot i, which is the square of the factor's diagonal entry, is raised to floors[i] if it is less. Returns the
    least ratio of a pivot, before that, to the matrix's diagonal entry. A small ratio means an ill-conditioned matrix.
    """
    least = spread(1.0)
    for i in range(len(floors)):
        row = matrix[i]
        for j in range(i + 1):
            other = matrix[j]
            # rest = row[j] − Σ_{k<j} row[k] other[k], as two sums that the processor can overlap.
            even = row[j]
            odd = spread(0.0)
            for k in range(0, j - 1, 2):
                even = even - row[k] * other[k]
                odd = odd - row[k + 1] * other[k + 1]
            rest = even + odd - (row[j - 1] * other[j - 1] if j & 1 else spread(0.0))
            if j < i:
                row[j] = rest / other[j]
            else:
                least = min(least, rest / row[i])
                row[i] = math.sqrt(max(rest, max(floors[i], 1e-16 * row[i])))
    return least


@helper
def solve_lower(factor: Lanes2, x: Lanes1) -> None:
    """x ← L⁻¹ x, for the lower triangular `factor` L."""
    for i in range(len(x)):
        rest = x[i]
        for j in range(i):
            rest -= factor[i, j] * x[j]
        x[i] = rest / factor[i, i]


@helper
def solve_upper(factor: Lanes2, x: Lanes1, lane: int | None) -> None:
    """x ← L⁻ᵀ x, for the lower triangular `factor` L. If a `lane` is given, its L is used for all eight x."""
    for i in range(len(x) - 1, -1, -1):
        value = x[i] / read(factor[i], i, lane)
        x[i] = value
        for j in range(i):
            x[j] -= read(factor[i], j, lane) * value
