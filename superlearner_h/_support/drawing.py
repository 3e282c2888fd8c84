"""The pieces that all plots share. Users' text is never read as math."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from .text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, GRAY = "#0072b2", "#d55e00", "#009e73", "#777777"
_LONG_LABEL = 38


def height_for(rows: int) -> float:
    """Return the inches that a plot of this many labelled rows needs."""
    return 1.2 + 0.27 * max(rows, 3)


def prepare(ax: "Axes | None", height: float = 4.0) -> "Axes":
    """Return the given axes, or new ones, in our plain style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def shortened(text: object, most: int = _LONG_LABEL) -> str:
    """Cut the middle out of a long label, since names tend to differ at their ends."""
    text = " ".join(printable(text).split())
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def _in_two_lines(text: str) -> str:
    if len(text) <= 52:
        return text
    middle = len(text) // 2
    breaks = [index for index in range(middle - 6, middle + 7) if text[index - 1] in " ,_("]
    cut = min(breaks, key=lambda index: abs(index - middle), default=middle)
    return f"{text[:cut].rstrip()}\n{text[cut:]}"


def label_rows(ax: "Axes", names: Iterable[Any]) -> None:
    """Name the rows 0, 1, 2... from the top down. A long name takes two lines of small type."""
    labels = [shortened(name, 104) for name in names]
    ax.set_yticks(range(len(labels)), [_in_two_lines(text) for text in labels], parse_math=False)
    for tick, text in zip(ax.get_yticklabels(), labels, strict=True):
        if len(text) > _LONG_LABEL:
            tick.set(fontsize=7, linespacing=1)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="#e5e5e5")


def legend_above(ax: "Axes", named: Sequence[tuple[Any, str]] = (), across: int = 3) -> None:
    """Put the legend where it hides no data. Artists that users have `named` replace the labelled ones."""
    artists, names = zip(*named, strict=True) if named else ax.get_legend_handles_labels()
    # Matplotlib would leave out a name that starts with an underscore.
    legend = ax.legend(
        artists,
        ["-"] * len(names),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=across,
        frameon=False,
        borderaxespad=0,
        columnspacing=1,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def intervals(ax: "Axes", centers: Any, lower: Any, upper: Any, colors: Any) -> None:
    """Draw a point with its interval on each row."""
    ax.hlines(range(len(centers)), lower, upper, colors=colors)
    ax.scatter(centers, range(len(centers)), c=colors, zorder=3)
