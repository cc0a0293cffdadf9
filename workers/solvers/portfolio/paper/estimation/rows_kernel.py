"""Sums over a block's rows, compiled. Tables are (columns, rows), and `edges` are where customers start."""

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints, fast_kernel, kernel

_ROWS_IN_CACHE = 256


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
