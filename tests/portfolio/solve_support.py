"""Solve supplied models through the HTTP API, as a user would."""

import io

import polars as pl


def customer(name, **columns):
    return {"customer": str(name), "state": 80, "intercept": 20, "effort": 8, "noise_sd": 20, **columns}


def solve(outlay, parameters, settings):
    return outlay.solve(outlay.supply("portfolio", parameters)["id"], settings)


def table(outlay, scenario, name="decisions"):
    return pl.read_parquet(io.BytesIO(outlay.table(scenario["id"], name, "parquet")))


def policy(outlay, scenario, name, **query):
    return outlay.policy(name, scenario=scenario["id"], **query)["portfolio"]


def statuses(scenario):
    return {check["name"]: check["status"] for check in scenario["checks"]}


def gains(scenario):
    return {baseline["name"]: baseline["gain"] for baseline in scenario["result"]["evidence"]["baselines"]}
