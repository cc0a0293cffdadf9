"""The `coupons` engine: which household gets which coupon, and what targeting is worth."""

from app.engines.contract import Engine
from app.engines.coupons.model import CouponsModelResult, CouponsOptions, CouponsParameters, check_options
from app.engines.coupons.panel import PURCHASES
from app.engines.coupons.policy import POLICY
from app.engines.coupons.results import CouponsScenarioResult
from app.engines.coupons.settings import CouponsSettings, check_settings

ENGINE = Engine(
    name="coupons",
    question="Which household gets which coupon, and what is targeting worth?",
    panel=PURCHASES,
    options=CouponsOptions,
    parameters=CouponsParameters,
    settings=CouponsSettings,
    model_result=CouponsModelResult,
    scenario_result=CouponsScenarioResult,
    policy=POLICY,
    check_options=check_options,
    check_settings=check_settings,
)
