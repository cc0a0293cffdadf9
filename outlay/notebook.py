"""How results show themselves in a notebook."""

import sys
from html import escape
from typing import Any


def is_running() -> bool:
    return "ipykernel" in sys.modules


class Report(str):
    """A report's whole HTML page."""

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles from the notebook, and the empty sandbox lets nothing in it run.
        style = "width: 100%; height: 44rem; border: 0; resize: vertical"
        return f'<iframe sandbox="" title="Outlay report" style="{style}" srcdoc="{escape(self)}"></iframe>'


class Result(dict[str, Any]):
    """A finished model, scenario or read-out. It holds no connection, so it outlasts its service."""

    report: Report | None = None

    def _repr_html_(self) -> str:
        if self.report:
            return self.report._repr_html_()
        doubts = [f"{one['status']}: {one['message']}" for one in self["checks"] if one["status"] != "pass"]
        return "".join(f"<p>{escape(line)}</p>" for line in (self["result"]["summary"], *doubts))
