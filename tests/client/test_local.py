"""`outlay.local()` starts a service that is the user's alone, and leaves nothing behind."""

import subprocess
import sys

import psutil
import pytest

from outlay import local
from tests.support.processes import wait_until

PANEL = b"customer,period,value\na,1,10\na,2,30\n"


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder of a user who has packages of our names, and a real service."""
    (folder := tmp_path / "scratch").mkdir()
    for name in ("app", "workers"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('imported from the working folder')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setenv("OUTLAY_DATABASE_URL", f"sqlite:///{tmp_path / 'real.db'}")
    yield folder
    assert not (tmp_path / "real.db").exists()


def test_a_folder_keeps_what_was_stored(scratch):
    with local("kept") as client:
        panel = client.upload(PANEL, name="sales")
    with local("kept") as again:
        assert again.rows(panel)["value"].to_list() == [10, 30]

    assert list(scratch.iterdir()) == []


def test_the_service_ends_with_a_process_that_is_killed(scratch):
    script = "import outlay; client = outlay.local(); print(client.alive(), flush=True); input()"
    pipe = subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe) as notebook:
        assert notebook.stdout.readline() == b"True\n"
        children = psutil.Process(notebook.pid).children(recursive=True)
        assert children
        assert list(scratch.iterdir())
        notebook.kill()

    wait_until(lambda: not psutil.wait_procs(children, 0.1)[1], what="the service's end")
    assert list(scratch.iterdir()) == []


def test_a_service_that_cannot_start_says_why(scratch, monkeypatch):
    monkeypatch.setenv("OUTLAY_MAX_ROWS", "many")

    with pytest.raises(ChildProcessError, match="OUTLAY_MAX_ROWS: Input should be a valid integer"):
        local()
    assert list(scratch.iterdir()) == []
