"""The pieces of a portfolio fit or solve that other workers can take on."""

from workers.solvers.portfolio.learned.estimation.survey import survey_part
from workers.solvers.portfolio.paper.planning.decisions import solve_part

CUSTOMERS_PART, SURVEY_PART = "customers", "survey"
PARTS = {CUSTOMERS_PART: solve_part, SURVEY_PART: survey_part}
