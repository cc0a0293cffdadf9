"""The pieces of a portfolio solve that other workers can take on."""

from workers.solvers.portfolio.decisions import solve_part

CUSTOMERS_PART = "customers"
PARTS = {CUSTOMERS_PART: solve_part}
