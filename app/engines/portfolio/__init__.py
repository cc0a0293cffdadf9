"""`portfolio`: direct effort per customer, mass spend and price."""

from app.engines.contract import Engine
from app.engines.portfolio import model, panel, policy, scenario

ENGINE = Engine(
    name="portfolio",
    question="How much should we spend on each customer, and on mass marketing?",
    panel=panel.CUSTOMERS,
    options=model.PortfolioOptions,
    parameters=model.PortfolioParameters,
    settings=scenario.PortfolioSettings,
    model_result=model.PortfolioModelResult,
    scenario_result=scenario.PortfolioScenarioResult,
    policy=policy.POLICY,
    check_options=model.check_options,
    check_settings=scenario.check_settings,
)
