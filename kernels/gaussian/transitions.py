"""Products with a sparse transition matrix T, which use the structure of a sum of components.

Most rows of T have a single 1, and only pass a state on, as a level and a season's lags do. A *run* is a sequence of
such rows whose 1s are in consecutive columns. Its part of T x is a shifted copy of x, and its part of T P Tᵀ is a block
of P. The *other* rows are summed several entries at a time, which saves stores.

In every product, `values` are the entries of the `Sparse` T at one time.
"""

import itertools

import numpy as np

from ismcmc.compiler.decorators import inline
from ismcmc.compiler.lanes import Lanes, spread
from ismcmc.compiler.structs import Struct
from ismcmc.compiler.views import Ints, Ints2, Lanes1, Lanes2, window
from ismcmc.kernels.gaussian.systems import Sparse
from ismcmc.kernels.observations import read


class Pattern(Struct):
    """The rows of T, or of its transpose, divided into runs and others."""

    runs: Ints2  # (run, 3): its first row, the column of that row's 1, and its length
    others: Ints2  # (other row, 3): the row, and the start and the end of its range in `columns` and `entries`
    columns: Ints  # (entry,) row by row
    entries: Ints  # (entry,) the position of each in the values of the `Sparse`


def _continues(run: list[int], row: int, column: int) -> bool:
    """Whether a 1 at (row, column) comes next on the run's diagonal."""
    first_row, first_column, length = run
    return row == first_row + length and column == first_column + length


def pattern_of(matrix: Sparse, ones: np.ndarray, transposed: bool = False) -> Pattern:
    """The `Pattern` of T, or of Tᵀ. The mask `ones` (state, state) marks the entries that are 1 at any time and θ."""
    rows = np.repeat(np.arange(matrix.rows), np.diff(matrix.starts))
    columns = matrix.columns
    is_one = ones[rows, columns]
    if transposed:
        rows, columns = columns, rows
    entries = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[entries], np.arange(matrix.rows + 1))
    columns = columns[entries]
    runs = list[list[int]]()
    others = []
    for row, (first, end) in enumerate(itertools.pairwise(starts.tolist())):
        if end - first != 1 or not is_one[entries[first]]:
            others.append([row, first, end])
        elif runs and _continues(runs[-1], row, columns[first]):
            runs[-1][2] += 1
        else:
            runs.append([row, columns[first], 1])
    return Pattern(np.array(runs, np.int64).reshape(-1, 3), np.array(others, np.int64).reshape(-1, 3), columns, entries)


@inline
def _run(pattern: Pattern, i: int, out: Lanes1, source: Lanes1) -> tuple[Lanes1, Lanes1]:
    """The part of `out` that run i writes, and the part of `source` that it copies there."""
    shape = (pattern.runs[i, 2],)
    return window(out, pattern.runs[i, 0], shape), window(source, pattern.runs[i, 1], shape)


@inline
def _row_times(pattern: Pattern, values: Lanes1, other: int, x: Lanes1, lane: int | None) -> Lanes:
    """The product with x of the row `pattern.others[other]`."""
    total = spread(0.0)
    for k in range(pattern.others[other, 1], pattern.others[other, 2]):
        total += read(values, pattern.entries[k], lane) * x[pattern.columns[k]]
    return total


@inline
def times_vector(pattern: Pattern, values: Lanes1, x: Lanes1, out: Lanes1, lane: int | None) -> None:
    """out = T x. If a `lane` is given, its T is used for all eight x."""
    for i in range(len(pattern.runs)):
        target, source = _run(pattern, i, out, x)
        for j in range(len(target)):
            target[j] = source[j]
    for i in range(len(pattern.others)):
        out[pattern.others[i, 0]] = _row_times(pattern, values, i, x, lane)


@inline
def _others_times(pattern: Pattern, values: Lanes1, source: Lanes2, left: Lanes1, right: Lanes1, out: Lanes2) -> None:
    """Set the rows of out = T source − left rightᵀ that are in no run.

    Each pass over a row adds up to four entries of T to factor × base. That is −left × right in the first pass, and the
    row itself afterwards. So that two loops suffice, a group of one or three entries is filled up with a 0.
    """
    columns = pattern.columns
    entries = pattern.entries
    for i in range(len(pattern.others)):
        k = pattern.others[i, 1]
        end = pattern.others[i, 2]
        row = out[pattern.others[i, 0]]
        factor = -left[pattern.others[i, 0]]
        base = right
        if k == end:  # this row of T has no entries
            for j in range(len(row)):
                row[j] = factor * base[j]
        while k < end:
            second = min(k + 1, end - 1)
            fourth = min(k + 3, end - 1)
            one = values[entries[k]]
            two = values[entries[second]] if second > k else spread(0.0)
            a = source[columns[k]]
            b = source[columns[second]]
            if end - k > 2:
                three = values[entries[k + 2]]
                four = values[entries[fourth]] if fourth > k + 2 else spread(0.0)
                c = source[columns[k + 2]]
                d = source[columns[fourth]]
                for j in range(len(row)):
                    row[j] = factor * base[j] + one * a[j] + two * b[j] + three * c[j] + four * d[j]
            else:
                for j in range(len(row)):
                    row[j] = factor * base[j] + one * a[j] + two * b[j]
            k = k + 4
            factor = spread(1.0)
            base = row


@inline
def times_matrix(pattern: Pattern, values: Lanes1, source: Lanes2, left: Lanes1, right: Lanes1, out: Lanes2) -> None:
    """out = T source − left rightᵀ."""
    for run in range(len(pattern.runs)):
        first = pattern.runs[run, 0]
        column = pattern.runs[run, 1]
        length = pattern.runs[run, 2]
        if len(right) < length:  # the longer loop goes inside
            for j in range(len(right)):
                for i in range(length):
                    out[first + i, j] = source[column + i, j] - left[first + i] * right[j]
        else:
            for i in range(length):
                row = out[first + i]
                given = source[column + i]
                factor = left[first + i]
                for j in range(len(right)):
                    row[j] = given[j] - factor * right[j]
    _others_times(pattern, values, source, left, right, out)


@inline
def sandwich(
    pattern: Pattern, values: Lanes1, source: Lanes2, left: Lanes1, right: Lanes1, spare: Lanes2, out: Lanes2
) -> None:
    """out = (T source − left rightᵀ) Tᵀ, which the caller knows to be symmetric.

    Each entry is computed once, and assigned to both of its places. `spare` is scratch space of the same shape.
    """
    runs = pattern.runs
    others = pattern.others
    # The entries whose row and column are both in runs come straight from blocks of `source`.
    for run in range(len(runs)):
        first = runs[run, 0]
        column = runs[run, 1]
        length = runs[run, 2]
        for earlier in range(run):
            for step in range(runs[earlier, 2]):
                there = runs[earlier, 0] + step
                given = source[runs[earlier, 1] + step]
                for i in range(length):
                    out[first + i, there] = out[there, first + i] = given[column + i] - left[there] * right[column + i]
        for step in range(length):
            here = first + step
            given = source[column + step]
            factor = left[here]
            row = out[here]
            for i in range(step + 1):
                out[first + i, here] = row[first + i] = given[column + i] - factor * right[column + i]
    # For each other row, compute its row of the bracket in `spare`, and multiply that by Tᵀ.
    _others_times(pattern, values, source, left, right, spare)
    for i in range(len(others)):
        here = others[i, 0]
        first = others[i, 1]
        end = others[i, 2]
        half = spare[here]
        row = out[here]
        for run in range(len(runs)):
            for j in range(runs[run, 2]):
                out[runs[run, 0] + j, here] = row[runs[run, 0] + j] = half[runs[run, 1] + j]
        if end - first == 2:
            one = values[pattern.entries[first]]
            two = values[pattern.entries[first + 1]]
            a = pattern.columns[first]
            b = pattern.columns[first + 1]
            for j in range(i + 1):
                there = others[j, 0]
                out[there, here] = row[there] = one * spare[there, a] + two * spare[there, b]
        else:
            for j in range(i + 1):
                out[others[j, 0], here] = row[others[j, 0]] = _row_times(pattern, values, i, spare[others[j, 0]], None)
