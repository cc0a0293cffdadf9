"""Sums over a block's rows, compiled. Tables are (columns, rows), and `edges` are where customers start."""

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints, fast_kernel, kernel

_ROWS_IN_CACHE = 256
_SLOT_BITS, _SCRAMBLE = 10, np.uint64(0x9E3779B97F4A7C15)


@fast_kernel
def customer_sums(table: Floats, edges: Ints) -> Floats:
    sums = np.empty((len(table), len(edges) - 1))
    for column in range(len(table)):
        for customer in range(len(edges) - 1):
            total = 0.0
            for row in range(np.uint64(edges[customer]), np.uint64(edges[customer + 1])):
                total += table[column, row]
            sums[column, customer] = total
    return sums


@fast_kernel
def customer_products(table: Floats, factor: Floats, edges: Ints) -> Floats:
    sums = np.empty((len(table), len(edges) - 1))
    for column in range(len(table)):
        for customer in range(len(edges) - 1):
            total = 0.0
            for row in range(np.uint64(edges[customer]), np.uint64(edges[customer + 1])):
                total += table[column, row] * factor[row]
            sums[column, customer] = total
    return sums


@kernel
def period_sums(table: Floats, index: Ints, periods: int) -> Floats:
    sums = np.zeros((len(table), periods))
    for column in range(len(table)):
        for row in range(len(index)):
            sums[column, np.uint64(index[row])] += table[column, row]
    return sums


@fast_kernel
def known_means(column: Floats, period: Ints, edges: Ints, first: int, last: int) -> Floats:
    """Each customer's mean within these periods, without blanks; 0 if there is nothing."""
    means = np.empty(len(edges) - 1)
    for customer in range(len(means)):
        total, count = 0.0, 0
        for row in range(np.uint64(edges[customer]), np.uint64(edges[customer + 1])):
            counts = ~np.isnan(column[row]) & (period[row] >= first) & (period[row] <= last)
            total += column[row] if counts else 0.0
            count += counts
        means[customer] = total / max(count, 1)
    return means


@kernel
def add_known(column: Floats, index: Ints, sums: Floats) -> None:
    """Add each period's values, and their number, to the two rows of `sums`."""
    for row in range(len(index)):
        if not np.isnan(column[row]):
            sums[0, np.uint64(index[row])] += column[row]
            sums[1, np.uint64(index[row])] += 1.0


@fast_kernel
def sums_within(table: Floats, last: Floats, edges: Ints, index: Ints, periods: int) -> tuple[Floats, Floats]:
    """Of the columns and `last`, about each customer's mean: sums by period with the count, and squares."""
    sums, squares = np.zeros((len(table) + 2, periods)), np.zeros(len(table) + 1)
    for column in range(len(squares)):
        cells, by_period, square = table[column] if column < len(table) else last, sums[column], 0.0
        for customer in range(len(edges) - 1):
            start, stop, mean = np.uint64(edges[customer]), np.uint64(edges[customer + 1]), 0.0
            for row in range(start, stop):
                mean += cells[row]
            mean /= stop - start
            for row in range(start, stop):
                by_period[np.uint64(index[row])] += cells[row] - mean
                square += (cells[row] - mean) ** 2
        squares[column] = square
    for row in range(len(index)):
        sums[-1, np.uint64(index[row])] += 1.0
    return sums, squares


@fast_kernel
def mixed_products(table: Floats, first: Floats, second: Floats, edges: Ints) -> Floats:
    """For each column x, with sums over the row's customer: x sum(first * second) + first sum(x * second)."""
    mixed, shared = np.empty_like(table), customer_products(first.reshape(1, -1), second, edges)[0]
    own = customer_products(table, second, edges)
    for column in range(len(table)):
        cells, out = table[column], mixed[column]
        for customer in range(len(edges) - 1):
            of_cell, of_first = shared[customer], own[column, customer]
            for row in range(np.uint64(edges[customer]), np.uint64(edges[customer + 1])):
                out[row] = cells[row] * of_cell + first[row] * of_first
    return mixed


@fast_kernel
def cross_products(table: Floats) -> Floats:
    """The table times its transpose. BLAS takes several times as long where the columns are few."""
    count, rows = table.shape
    gram = np.zeros((count, count))
    for start in range(0, rows, _ROWS_IN_CACHE):
        for left in range(0, count, 2):
            for top in range(0, left + 1, 2):
                right, bottom = min(left + 1, count - 1), min(top + 1, count - 1)
                a, b, c, d = 0.0, 0.0, 0.0, 0.0
                for row in range(np.uint64(start), np.uint64(min(start + _ROWS_IN_CACHE, rows))):
                    a += table[left, row] * table[top, row]
                    b += table[left, row] * table[bottom, row]
                    c += table[right, row] * table[top, row]
                    d += table[right, row] * table[bottom, row]
                gram[left, top] += a
                gram[left, bottom] += b * (bottom > top)
                gram[right, top] += c * (right > left)
                gram[right, bottom] += d * (right > left and bottom > top)
    for left in range(count):
        for top in range(left):
            gram[top, left] = gram[left, top]
    return gram


@kernel
def logarithms(amounts: Floats, unit: float, plus_one: bool) -> Floats:
    """Of `amounts / unit`. A lever takes few values as a rule, so the latest answers are looked up."""
    logs, bits = np.empty(len(amounts)), amounts.view(np.uint64)
    remembered = np.full(2**_SLOT_BITS, np.nan)
    keys = remembered.view(np.uint64).copy()
    for row in range(len(amounts)):
        slot = (bits[row] * _SCRAMBLE) >> np.uint64(64 - _SLOT_BITS)
        if keys[slot] != bits[row]:
            units = amounts[row] / unit
            keys[slot], remembered[slot] = bits[row], np.log1p(units) if plus_one else np.log(units)
        logs[row] = remembered[slot]
    return logs
