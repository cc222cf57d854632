"""Small dense algebra for eight values of θ: a weighted Gram matrix, its Cholesky factor, and solves with that."""

import math

from ismcmc.compiler.decorators import helper, inline
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.views import Floats, Lanes1, Lanes2
from ismcmc.kernels.observations import read

CHUNK = 32  # rows whose products are summed in registers


@inline
def _add_tile(chunk: Lanes2, count: int, i: int, j: int, out: Lanes2) -> None:
    """Three rows by two columns. Both arrays have spare ones, so no tile is partial."""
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
    """The lower triangle of out += C Cᵀ, for the first `size` rows and `count` columns of the chunk."""
    for i in range(0, size, 3):
        for j in range(0, min(i + 3, size), 2):
            _add_tile(chunk, count, i, j, out)


@helper
def cholesky(matrix: Lanes2, floors: Floats) -> Lanes:
    """In place, with no pivot below its floor. Returns the least share of a diagonal entry that its pivot kept."""
    least = spread(1.0)
    for i in range(len(floors)):
        row = matrix[i]
        for j in range(i + 1):
            other = matrix[j]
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
    for i in range(len(x)):
        rest = x[i]
        for j in range(i):
            rest -= factor[i, j] * x[j]
        x[i] = rest / factor[i, i]


@helper
def solve_upper(factor: Lanes2, x: Lanes1, lane: int | None) -> None:
    """With the transpose of each lane's factor, or with that of one lane."""
    for i in range(len(x) - 1, -1, -1):
        value = x[i] = x[i] / read(factor[i], i, lane)
        for j in range(i):
            x[j] -= read(factor[i], j, lane) * value
