"""Run the manual: each page's `sh` blocks in one shell, against a service and a folder of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from app.config.settings import Settings
from app.engines import engines
from tests.support.needs import ROOT, unavailable
from tests.support.service import running_service
from workers.samples.demo import write_demo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON_PAGE = "python-client.md"
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
INTERPRETERS = {"sh": ["bash", "-euo", "pipefail", "-x"], "python": [sys.executable, "-W", "error"]}


def script(page, language):
    blocks = FENCE.findall(page.read_text(encoding="utf-8"))
    return "\n".join(
        re.sub(rf"(?m)^{indent}", "", code) for indent, fenced_as, code in blocks if fenced_as == language
    )


SCRIPTS = [
    pytest.param(language, text, id=f"{page.name}-{language}")
    for page in PAGES
    for language in INTERPRETERS
    if (language == "sh" or page.name == PYTHON_PAGE) and (text := script(page, language))
]


@pytest.fixture(scope="module")
def demo_panels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("panels")
    for engine in engines():
        write_demo(folder, engine)
    return list(folder.glob("*.csv"))


@pytest.mark.parametrize(("language", "text"), SCRIPTS)
def test_what_a_page_shows_works(language, text, demo_panels, tmp_path):
    if missing := [tool for tool in ("bash", "curl", "jq") if not shutil.which(tool)]:
        unavailable(f"the manual's commands need {' and '.join(missing)}")
    folder, file = tmp_path / "reader", tmp_path / "page"
    folder.mkdir()
    file.write_text(text, encoding="utf-8")
    for panel in demo_panels:
        shutil.copy(panel, folder)

    with running_service(Settings(data=tmp_path / "service")) as service:
        environment = {
            "OUTLAY_URL": service.url,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "no_proxy": "127.0.0.1",
        }
        done = subprocess.run(
            [*INTERPRETERS[language], file],
            cwd=folder,
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )

    assert done.returncode == 0, f"{done.stdout[-1500:]}\n{done.stderr[-3000:]}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_escapes_by_its_fence_and_every_link_leads_somewhere(page):
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", FENCE.sub("", text)))

    assert not {language for _, language, _ in FENCE.findall(text)} & {"bash", "shell", "zsh"}
    assert [link for link in links if not (page.parent / link).exists()] == []
