"""The brand engine: advertising and promotion budgets that count brand equity and rivals."""

from app.engines.brand.model import BrandModelResult, BrandOptions, check_options
from app.engines.brand.panel import STORES
from app.engines.brand.parameters import BrandParameters
from app.engines.brand.scenario import BrandScenarioResult
from app.engines.brand.settings import BrandSettings, check_settings
from app.engines.contract import Engine

ENGINE = Engine(
    name="brand",
    question="How much should each brand spend on advertising and promotion, given its equity and rivals?",
    panel=STORES,
    options=BrandOptions,
    parameters=BrandParameters,
    settings=BrandSettings,
    model_result=BrandModelResult,
    scenario_result=BrandScenarioResult,
    check_options=check_options,
    check_settings=check_settings,
)
