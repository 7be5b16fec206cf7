"""Line charts as SVG text, with no script and no outside file."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

WIDTH = 860

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")

_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 24, 28, 26
_LETTER_WIDTH = 6.6
_LEGEND_ROW = 16

Point = tuple[float, float | None]


class Line(NamedTuple):
    name: str
    colour: str
    points: Sequence[Point]
    filled: bool = False
    dashed: bool = False


class Axis(NamedTuple):
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]


def round_axis(
    high: float, label: Callable[[float], str] = "{:,.6g}".format, whole: bool = False
) -> Axis:
    """From 0 to a round number, in five steps or fewer."""
    least = max(high if high > 1e-9 else 1.0, 5 * whole) / 5
    power = 10 ** math.floor(math.log10(least))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * 0.999)
    count = max(math.ceil(high / step - 1e-9), 1)
    return Axis(0, count * step, [(at * step, label(at * step)) for at in range(count + 1)])


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    lines: Sequence[Line]
    plot_height: int = 130

    def _legend(self) -> Iterator[tuple[float, int, Line]]:
        start = _LEFT + 30 + 1.15 * _LETTER_WIDTH * len(self.title)
        x, row = start, 0
        for line in self.lines:
            width = 34 + _LETTER_WIDTH * len(line.name)
            if x + width > WIDTH and x > start:
                x, row = start, row + 1
            if line.name:
                yield x, row, line
                x += width

    @property
    def _top(self) -> int:
        return _TOP + _LEGEND_ROW * max((row for _, row, _ in self._legend()), default=0)

    @property
    def height(self) -> int:
        return self._top + self.plot_height + _BOTTOM

    def _across(self, x: float) -> float:
        return _LEFT + (WIDTH - _LEFT - _RIGHT) * (x - self.x.low) / (self.x.high - self.x.low)

    def _down(self, y: float, top: int) -> float:
        return top + self.plot_height * (1 - (y - self.y.low) / (self.y.high - self.y.low))

    def _path(self, line: Line, top: int) -> str:
        spots = [(self._across(x), self._down(y, top)) for x, y in line.points if y is not None]
        if not spots:
            return ""
        # Points inside a level run add only bytes.
        kept = [
            f"{x:.1f},{y:.1f}"
            for at, (x, y) in enumerate(spots)
            if not 0 < at < len(spots) - 1 or not spots[at - 1][1] == y == spots[at + 1][1]
        ]
        route = "M" + " ".join(kept)
        if line.filled:
            floor = f"V{top + self.plot_height}H{spots[0][0]:.1f}Z"
            return f'<path d="{route}{floor}" fill="{line.colour}" fill-opacity=".35"/>'
        return f'<path d="{route}" fill="none" {_stroke(line)}/>'

    def elements(self) -> Iterator[str]:
        top = self._top
        yield _text(_LEFT, 16, self.title, ' font-weight="600" font-size="13"')
        for x, row, line in self._legend():
            y = 16 + row * _LEGEND_ROW
            yield f'<path d="M{x:.0f},{y - 4}h16" {_stroke(line)}/>'
            yield _text(x + 20, y, line.name)
        for value, label in self.y.ticks:
            down = self._down(value, top)
            yield f'<path d="M{_LEFT},{down:.1f}H{WIDTH - _RIGHT}" stroke="#e2e2e2"/>'
            yield _text(_LEFT - 6, down + 4, label, ' text-anchor="end"')
        for value, label in self.x.ticks:
            across, floor = self._across(value), top + self.plot_height
            yield f'<path d="M{across:.1f},{floor}v4" stroke="#999"/>'
            yield _text(across, floor + 17, label, ' text-anchor="middle"')
        for line in self.lines:
            yield self._path(line, top)


def _text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{escape(words)}</text>'


def _stroke(line: Line) -> str:
    dashes = ' stroke-dasharray="5 3"' * line.dashed
    return f'stroke="{line.colour}" stroke-width="1.7" stroke-linejoin="round"{dashes}'


def svg(charts: Sequence[Chart], label: str) -> str:
    """The charts, one above another."""
    parts, height = [], 6
    for chart in charts:
        parts.append(f'<g transform="translate(0 {height})">{"".join(chart.elements())}</g>')
        height += chart.height + 6
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" '
        f'role="img" aria-label="{escape(label)}" font-family="system-ui,sans-serif" '
        f'font-size="12" fill="#222">\n<rect width="{WIDTH}" height="{height}" fill="#fff"/>\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )
