"""`python -m workers.demo DIR ENGINE...` writes each engine's simulated case, for `outlay demo`."""

import json
import sys
from pathlib import Path

from app.engines import engines
from workers.jobs import engine_jobs


def write_demo(folder: Path, engine: str) -> None:
    demo = engine_jobs(engine).demo()
    demo.panel.write_csv(folder / f"{engine}.csv")
    request = {"kind": engines()[engine].panel.name, "options": demo.options, "settings": demo.settings}
    (folder / f"{engine}.json").write_text(json.dumps(request), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[2:]:
        write_demo(Path(sys.argv[1]), name)
