"""Solve supplied models, through the HTTP API as a user would or straight through the job."""

from app.engines.portfolio.parameters import PortfolioParameters
from app.engines.portfolio.settings import PortfolioSettings
from benchmarks.portfolio_cases import LocalContext
from workers.jobs.contract import Model
from workers.jobs.portfolio import JOBS


def customer(name, **columns):
    return {"customer": str(name), "state": 80, "intercept": 20, "effort": 8, "noise_sd": 20, **columns}


def solve(outlay, parameters, settings):
    return outlay.solve(outlay.supply("portfolio", parameters)["id"], settings)


def policy(outlay, scenario, name, **query):
    return outlay.policy(name, scenario=scenario["id"], **query)["portfolio"]


def gains(scenario):
    return {baseline["name"]: baseline["gain"] for baseline in scenario["result"]["evidence"]["baselines"]}


def outcome_of(parameters, settings, context=None):
    """The job's outcome without the service, for tests that solve many cases."""
    parameters = PortfolioParameters.model_validate(parameters)
    adopted = JOBS.adopt(parameters, LocalContext())
    model = Model(None, parameters, adopted.result, [], adopted.data, adopted.tables.__getitem__, None)
    return JOBS.solve(model, PortfolioSettings.model_validate(settings), context or LocalContext())
