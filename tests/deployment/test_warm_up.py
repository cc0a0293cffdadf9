"""Kernels are compiled beside the jobs, once, into a cache that lasts."""

import fcntl
import os
import shutil
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from app.engines import engines
from tests.support.calls import toy_model
from tests.support.needs import ROOT
from tests.support.processes import deployment, wait_until
from tests.support.watching import log_lines
from workers.runtime import kernel_cache
from workers.warm_up import cases, once, rehearsal

ONE_KERNEL = """
import numba

one = numba.njit(cache=True)(lambda: 1)
print(one(), "loaded" if one.stats.cache_hits else "compiled")
"""


@pytest.fixture
def busy_cache(tmp_path):
    """A cache that another worker is warming, until the file that this gives is closed."""
    with (tmp_path / "outlay-warm.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield lock


def warmers(running):
    found = []
    for process in running.processes():
        with suppress(psutil.NoSuchProcess):
            found += [process] * ("workers.warm_up" in process.cmdline())
    return found


def test_a_worker_warms_up_at_low_priority_while_it_takes_jobs(mode, tmp_path, busy_cache):
    settings = {"OUTLAY_WARM_UP": "true", "NUMBA_CACHE_DIR": str(tmp_path)}
    with deployment(mode, tmp_path, toy=True, **settings) as running:
        toy_model(running.client)
        [warmer] = warmers(running)
        assert warmer.nice() == 19

        (tmp_path / f"outlay-warm-{once.fingerprint()}").touch()
        busy_cache.close()
        wait_until(lambda: not warmer.is_running(), what="the warm-up's end")

        assert "The solvers are compiled already" in [line["message"] for line in log_lines(running)]
        assert list(tmp_path.rglob("*.nbc")) == []


def test_it_ends_with_a_worker_that_is_killed(tmp_path, busy_cache):
    command = [sys.executable, "-m", "workers.warm_up", "--attached"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    done = subprocess.run(command, input=b"", cwd=ROOT, env=environment, capture_output=True)

    assert (done.returncode, done.stderr) == (1, b"")


def test_it_runs_again_only_after_a_failure_or_a_change_of_source(tmp_path, monkeypatch):
    monkeypatch.setattr(once, "SOURCES", tmp_path)
    outcomes = [False, True, True]

    def start():
        return once.unless_warm(tmp_path, lambda: outcomes.pop(0)), len(outcomes)

    assert [start(), start(), start()] == [(False, 2), (True, 1), (True, 1)]
    (tmp_path / "kernel.py").write_text("changed = True")
    assert start() == (True, 0)


def test_the_cases_are_valid_for_every_engine_and_one_that_fails_does_not_stop_the_rest(caplog):
    every = list(cases.every_case())
    for case in every:
        engines()[case.engine].options.model_validate(case.options)
        for settings in case.scenarios:
            engines()[case.engine].settings.model_validate(settings)
    pricing = next(case for case in every if case.engine == "pricing")
    broken = cases.Case("pricing", pricing.panel, {"unknown": 1}, [])

    assert {case.engine for case in every} == set(engines()) - {"toy"}
    assert {case.options.get("dynamics") for case in every} >= {"paper", "learned"}
    assert not rehearsal.rehearse_all([broken, pricing, broken])
    assert caplog.messages == ["Unexpected error in compiling a solver"] * 2


@pytest.fixture
def start_read_only(tmp_path):
    """Run one kernel from a package that cannot be written, for a user with no home."""
    package = tmp_path / "workers"
    (package / "runtime").mkdir(parents=True)
    for name in ("__init__.py", "runtime/__init__.py", "runtime/kernel_cache.py"):
        shutil.copy(ROOT / "workers" / name, package / name)
    (package / "one.py").write_text(ONE_KERNEL)
    # Not even root can make a folder where a file is.
    (package / "__pycache__").touch()
    environment = {"HOME": str(package / "one.py"), "TMPDIR": str(tmp_path)}
    return lambda: subprocess.check_output(
        [sys.executable, "-m", "workers.one"], cwd=tmp_path, env=environment
    )


def test_the_cache_lasts_with_a_read_only_package_and_no_home(start_read_only):
    assert [start_read_only(), start_read_only()] == [b"1 compiled\n", b"1 loaded\n"]


def test_a_folder_that_others_can_write_is_not_used(start_read_only, tmp_path):
    (common := tmp_path / f"outlay-kernels-{os.getuid()}").mkdir()
    common.chmod(0o777)

    assert start_read_only() == b"1 compiled\n"
    assert list(tmp_path.glob("outlay-kernels-*")) == [common]
    assert list(common.iterdir()) == []


def test_a_cache_that_is_read_only_is_taken_over(tmp_path, monkeypatch):
    (built := tmp_path / "image" / "solver" / "one.nbc").parent.mkdir(parents=True)
    built.write_text("code")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "image"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "_is_writable", lambda folder: folder != tmp_path / "image")

    assert (kernel_cache.ensure_folder() / "solver" / "one.nbc").read_text() == "code"
    assert os.environ["NUMBA_CACHE_DIR"] == str(tmp_path / "numba")
