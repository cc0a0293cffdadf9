"""Fit the random-walk sensitivity with statsmodels. Runs in the peer's environment, from JSON to JSON."""

import json
import sys
import time
import warnings

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel


class RandomWalkSensitivity(MLEModel):
    def __init__(self, gap, change):
        super().__init__(change, k_states=1, initialization="approximate_diffuse", loglikelihood_burn=1)
        self["design"] = np.reshape(gap, (1, 1, -1))
        self["transition"] = self["selection"] = np.eye(1)

    @property
    def start_params(self):
        return np.array([2.0, 0.2])

    def update(self, params, **options):
        noise_sd, shock_sd = super().update(params, **options)
        self["obs_cov", 0, 0], self["state_cov", 0, 0] = noise_sd**2, shock_sd**2


def forecast(gap, change):
    fitted = RandomWalkSensitivity(np.array(gap), np.array(change)).fit(disp=False, cov_type="none")
    return float(fitted.smoothed_state[0, -1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    series, times = json.load(sys.stdin), []
    for _ in range(3):
        started = time.perf_counter()
        forecasts = [forecast(*one) for one in series]
        times.append(time.perf_counter() - started)
    json.dump({"seconds": min(times), "forecasts": forecasts}, sys.stdout)
