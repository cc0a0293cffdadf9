"""Solve a scenario by its goal."""

from app.engines.coupons.settings import CouponsSettings
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.coupons.solving.campaign import run_campaign
from workers.jobs.coupons.solving.equilibrium import run_equilibrium
from workers.jobs.coupons.solving.market import Situation


def solve(model: Model, settings: CouponsSettings, context: JobContext) -> Outcome:
    run = run_campaign if settings.goal == "campaign" else run_equilibrium
    return run(Situation(model, settings, context), context.progress)
