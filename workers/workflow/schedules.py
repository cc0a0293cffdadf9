"""One run of a schedule: read out, refit, solve, compare with what is live, and publish or hold.

It is one job with one commit, so a run that dies leaves nothing behind and can simply be run again.
"""

from app.engines import engines
from app.experiments.designing import designer
from app.panels.limits import Limits
from app.panels.table import Layout
from app.schedules.refits import Changes, Tolerance
from app.store import bundles, events, joins, panels, publications, records, tables
from app.store.database import Connection, Database
from app.store.records import Record
from workers.jobs import engine_jobs
from workers.runtime.context import Context
from workers.workflow import comparison, fit_and_solve
from workers.workflow.readouts import following


def run_refresh(context: Context) -> fit_and_solve.Commit:
    with context.database.read() as connection:
        run = records.get(connection, tables.schedule_runs, context.job["subject"])
        schedule = records.get(connection, tables.schedules, run["schedule"])
        template = records.get(connection, tables.scenarios, schedule["scenario"])
        fitted_on = records.get(connection, tables.models, template["model"], brief=True)["panel"]
    joins.refresh(context.database, Limits.of(context.settings), fitted_on)
    with context.database.read() as connection:
        model = _model_on_newest_panel(connection, template["model"])
        model["options"] = following.with_experiment(connection, schedule["market"], model)
    readout = following.read_market(context.step(model["engine"], 0, 0.1), schedule["market"], model)
    model |= fit_and_solve.fit(context.step(model["engine"], 0.1, 0.45), model)
    scenario = {name: template[name] for name in ("name", "engine", "settings")}
    scenario |= fit_and_solve.solve(context.step(model["engine"], 0.45, 0.95), model, template["settings"])

    context.progress(0.95, "comparing with the live scenario")
    tolerance = Tolerance.model_validate(schedule["tolerance"])
    changes = _changes(context.database, schedule["market"], model, scenario, tolerance)

    design = designer(context.database, scenario)
    with context.database.read() as connection:
        terms = publications.terms_for(connection, schedule["market"], scenario["engine"], {})
    design(terms)

    def commit(connection: Connection) -> None:
        job = context.job["id"]
        model_id = records.create(connection, tables.models, job=job, **model)["id"]
        made = records.create(connection, tables.scenarios, job=job, model=model_id, **scenario)
        reasons = _reasons_to_hold(connection, schedule, made, changes, tolerance)
        readout_id = None
        if readout:
            readout_id = records.create(connection, tables.readouts, job=job, **readout)["id"]
            events.read_out(connection, readout_id)
            reasons = following.losses(connection, readout, readout_id) + reasons
        publication = None
        if schedule["publish"] == "always" or not reasons:
            publication = publications.publish(
                connection, made["id"], schedule["market"], schedule["id"], design, force=True
            )["id"]
        else:
            events.emit(
                connection,
                "run.held",
                schedule=schedule["id"],
                run=run["id"],
                market=schedule["market"],
                scenario=made["id"],
                reasons=reasons,
            )
        records.update(
            connection,
            tables.schedule_runs,
            run["id"],
            panel=model["panel"],
            model=model_id,
            scenario=made["id"],
            publication=publication,
            reasons=reasons,
            readout=readout_id,
            changes=changes and changes.model_dump(),
        )

    return commit


def _model_on_newest_panel(connection: Connection, model_id: str) -> Record:
    model = records.get(connection, tables.models, model_id)
    fitted_on = records.get(connection, tables.panels, model["panel"])
    newest = panels.newest(connection, fitted_on["name"]) or fitted_on
    engine = engines()[model["engine"]]
    engine.check_options(
        engine.options.model_validate(model["options"]), Layout.model_validate(newest["layout"])
    )
    return {"name": model["name"], "engine": engine.name, "options": model["options"], "panel": newest["id"]}


def _changes(
    database: Database, market: str, model: Record, scenario: Record, tolerance: Tolerance
) -> Changes | None:
    with database.read() as connection:
        if not (live := publications.live(connection, market, model["engine"])):
            return None
        live_scenario = records.get(connection, tables.scenarios, live["scenario"])
        live_model = records.get(connection, tables.models, live_scenario["model"])
    engine, how = engines()[model["engine"]], engine_jobs(model["engine"]).comparison

    def solved(model: Record, scenario: Record) -> comparison.Solved:
        return comparison.Solved(
            how.coefficients(engine.model_result.model_validate(model["result"])),
            how.spend(engine.scenario_result.model_validate(scenario["result"])),
            bundles.read_table(database, scenario["bundle"], "decisions"),
        )

    return comparison.compare(
        live["scenario"], solved(live_model, live_scenario), solved(model, scenario), how, tolerance
    )


def _reasons_to_hold(
    connection: Connection, schedule: Record, scenario: Record, changes: Changes | None, tolerance: Tolerance
) -> list[str]:
    reasons = [f"A check failed. {failure}" for failure in publications.failed_checks(connection, scenario)]
    if changes:
        reasons += comparison.objections(changes, tolerance)
    live = publications.live(connection, schedule["market"], scenario["engine"])
    if (live["scenario"] if live else None) != (changes.against if changes else None):
        reasons.append("What is live changed while this refit was being compared with it.")
    if schedule["publish"] == "never":
        reasons.append("The schedule is set never to publish.")
    return reasons
