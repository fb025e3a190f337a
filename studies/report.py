"""What a study hands back: Markdown tables and a figure; and where they go."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"


@dataclass(frozen=True)
class Report:
    """``tables`` by name, each of which has a place in the docs. ``data`` holds the numbers behind them."""

    tables: dict[str, str]
    figure: Figure
    data: Any

    def write(self, name: str, folder: Path) -> str:
        folder.mkdir(parents=True, exist_ok=True)
        text = "\n\n".join(f"## {title}\n\n{table}" for title, table in self.tables.items()) + "\n"
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
        if isinstance(self.data, pd.DataFrame):
            self.data.to_csv(folder / f"{name}.csv")
        self.figure.savefig(folder / f"{name}.png", dpi=110)
        return text

    def publish(self, name: str) -> None:
        """Put the figure in the docs, and each table between its markers ``<!-- title -->`` and ``<!-- end -->``."""
        self.figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)
        pages = {page: page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md")}
        for title, table in self.tables.items():
            marked = re.compile(rf"(?<=<!-- {re.escape(title)} -->\n).*?(?=<!-- end -->)", re.DOTALL)
            page, found = next(((page, m) for page, text in pages.items() if (m := marked.search(text))), (DOCS, None))
            if found is None:
                raise ValueError(f"No page in {DOCS} has the marker <!-- {title} -->.")
            pages[page] = f"{found.string[: found.start()]}\n{table}\n\n{found.string[found.end() :]}"
            page.write_text(pages[page], encoding="utf-8")


def markdown(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose floats have three significant digits."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value and not 1e-3 <= abs(value) < 1e5:
        return re.sub(r"e(-?)\+?0?", r"e\1", f"{value:.2e}")
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def plus_minus(value: float, error: float) -> str:
    return f"{_cell(float(value))} ± {error:.2g}".replace("e-0", "e-")


def grid(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """A figure in the library's plain style, and its axes as a flat list."""
    style: Any = {"axes.spines.top": False, "axes.spines.right": False, "axes.grid": True, "grid.alpha": 0.25}
    with plt.rc_context(style):
        figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)
    return figure, list(axes.flat)


def legend(figure: Figure, columns: int = 6) -> None:
    """One legend above all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
