"""Two scenarios side by side."""

from dataclasses import dataclass

import numpy as np

from app.dashboard.charts import Drawing, draw
from app.dashboard.results import Case
from app.dashboard.views.contract import Z95, Figure
from app.dashboard.wording import BLANK, flattened, signed


@dataclass(frozen=True)
class FigurePair:
    label: str
    first: Figure | None
    second: Figure | None
    share_a_fit: bool

    @property
    def change_range(self) -> str:
        """Both figures move together with the fit, so it is far narrower than their own ranges suggest."""
        if not (self.share_a_fit and self.first and self.second and self.first.draws and self.second.draws):
            return ""
        changes = np.subtract(self.second.draws, self.first.draws)
        low, high = (signed(changes.mean() + z * changes.std(), self.second.style) for z in (-Z95, Z95))
        return f"95% interval {low} to {high}"

    @property
    def change(self) -> str:
        if not (self.first and self.second):
            return BLANK
        before, after = self.first.value, self.second.value
        if isinstance(before, str | None) or isinstance(after, str | None):
            return "Same" if before == after else "Differs"
        return signed(after - before, self.second.style)


@dataclass(frozen=True)
class Comparison:
    figures: list[FigurePair]
    differences: list[tuple[str, str, str]]
    """Each setting or model option that differs, with both values."""
    drawings: list[tuple[Drawing | None, Drawing | None]]


def compare(first: Case, second: Case) -> Comparison:
    views = first.view(), second.view()
    figures = [{figure.label: figure for figure in view.figures} for view in views]
    blocks = [{block.title: block for block in view.blocks} for view in views]
    asked = [
        dict(flattened({**case.subject["settings"], "model option": case.model["options"]}))
        for case in (first, second)
    ]
    pairs = [(blocks[0].get(title), blocks[1].get(title)) for title in blocks[0] | blocks[1]]
    drawings = [(draw(a, b) if a else None, draw(b, a) if b else None) for a, b in pairs]
    fits = {(case.model["id"], case.subject["result"].get("dynamics")) for case in (first, second)}
    share_a_fit = len(fits) == 1
    return Comparison(
        figures=[
            FigurePair(name, figures[0].get(name), figures[1].get(name), share_a_fit)
            for name in figures[0] | figures[1]
        ],
        differences=[
            (name, asked[0].get(name, "Not set"), asked[1].get(name, "Not set"))
            for name in asked[0] | asked[1]
            if asked[0].get(name) != asked[1].get(name)
        ],
        drawings=[pair for pair in drawings if any(pair)],
    )
