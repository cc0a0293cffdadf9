"""The `plans` engine: the right usage plan for each customer."""

from app.engines.contract import Engine
from app.engines.plans.model import PlansModelResult, PlansOptions, PlansParameters, check_options
from app.engines.plans.panel import USAGE
from app.engines.plans.policy import POLICY
from app.engines.plans.scenario import PlansScenarioResult, PlansSettings, check_settings

ENGINE = Engine(
    name="plans",
    question="Which usage plan suits each customer, and what does a new menu do to revenue?",
    panel=USAGE,
    options=PlansOptions,
    parameters=PlansParameters,
    settings=PlansSettings,
    model_result=PlansModelResult,
    scenario_result=PlansScenarioResult,
    policy=POLICY,
    check_options=check_options,
    check_settings=check_settings,
)
