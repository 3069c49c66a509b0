"""What all plots share. They are made without pyplot, so none needs a screen."""

from __future__ import annotations

import io
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_brs.effects.contrasts import Contrast

BLUE = "#2563a8"
ORANGE = "#d9741a"
GREY = "#777777"
#: Names come from the user's data, so a dollar sign is text, not the start of a formula.
STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """The picture, which notebooks ask for by this name."""
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=110)
        return content.getvalue()


def make_panels(
    count: int, height: float, columns: int = 1, **sharing: Any
) -> tuple[Plot, list[Axes]]:
    """A figure with ``count`` panels, each of the given height in inches."""
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(7.5, rows * height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in panels[count:]:
        spare.remove()
    return figure, panels[:count]


def short(text: Any, most: int = 36) -> str:
    return str(text) if len(str(text)) <= most else f"{str(text)[: most - 1]}…"


def name_arms(axes: Axes, contrast: Contrast) -> None:
    if contrast.arms.several or contrast.estimand.single:
        axes.set_title(short(contrast.which_arms), loc="left", fontweight="bold")
