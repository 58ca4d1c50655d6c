"""Charts, as inline SVG. Their size does not grow with the fleet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import groupby

from emcm.formats.values import format_duration
from emcm.kernel.clock import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from emcm.kernel.notation import to_datetime
from emcm.views.page.markup import Content, Markup, tag

# The margins around the plot, in pixels.
_LEFT = 52
_RIGHT = 24
_TOP = 10
_BOTTOM = 24
# The distances that the labels of the time axis may have.
_TIME_STEPS_US = (
    *(count * MILLISECOND for count in (10, 20, 50, 100, 200, 500)),
    *(count * unit for unit in (SECOND, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 7, 14, 28, 91, 364, 3640, 36400)),
)

Point = tuple[int, float]  # a time in microseconds, and a value


@dataclass(frozen=True, slots=True)
class Series:
    """One line of a chart: a count, which holds until its next point and is filled, or else a curve."""

    name: str
    style: str  # a class of style.css
    points: Sequence[Point]
    # A curve breaks where its points are further apart than this. None makes the series a count.
    gap_us: int | None = None


@dataclass(frozen=True, slots=True)
class Chart:
    """A plot of values over time, with a title and a legend."""

    title: str
    start_us: int
    end_us: int
    zone: tzinfo | None = None  # None: times count from the start
    width: int = 1080
    height: int = 230

    def draw(self, series: Sequence[Series], top: float = 0) -> Markup:
        """Draw the series, each over those before it. The axis of values runs from 0 to at least `top`."""
        top = max(top, *(value for each in series for _, value in each.points)) or 1
        step = _round_step(top / 6, whole=series[0].gap_us is None)
        top = math.ceil(top / step - 1e-9) * step
        levels = [step * count for count in range(round(top / step) + 1)]
        svg = tag(
            "svg",
            (self._grid_line(level, top) for level in levels),
            map(self._time_label, self._ticks_us()),
            (
                self._area(each, top) if each.gap_us is None else self._curve(each, each.gap_us, top)
                for each in series
            ),
            viewBox=f"0 0 {self.width} {self.height}",
            role="img",
            aria_label=self.title,
        )
        legend = (tag("span", tag(f"i.{each.style}"), each.name) for each in reversed(series))
        return tag("figure", tag("figcaption", tag("h3", self.title), tag("span.legend", legend)), svg)

    def _x(self, time_us: int) -> float:
        share = (time_us - self.start_us) / max(1, self.end_us - self.start_us)
        return _LEFT + min(1.0, max(0.0, share)) * (self.width - _LEFT - _RIGHT)

    def _y(self, value: float, top: float) -> float:
        return _TOP + (1 - value / top) * (self.height - _TOP - _BOTTOM)

    def _grid_line(self, value: float, top: float) -> Content:
        y = self._y(value, top)
        label = tag("text.y", f"{value:,.10g}", x=_LEFT - 8, y=y + 4)
        return tag("line", x1=_LEFT, x2=self.width - _RIGHT, y1=y, y2=y), label

    def _ticks_us(self) -> range:
        """Return the times to label: round ones, with at most one step for every 100 pixels."""
        most = self.width // 100
        step_us = next(step for step in _TIME_STEPS_US if (self.end_us - self.start_us) / step <= most)
        origin_us = self.start_us
        if self.zone is not None:
            offset = to_datetime(self.start_us).astimezone(self.zone).utcoffset()
            origin_us = -int(offset.total_seconds()) * SECOND if offset else 0
        return range(self.start_us + (origin_us - self.start_us) % step_us, self.end_us + 1, step_us)

    def _time_label(self, time_us: int) -> Markup:
        if self.zone is None:
            label = format_duration(time_us - self.start_us)
        else:
            moment = to_datetime(time_us).astimezone(self.zone)
            clock = moment.strftime("%H:%M:%S" if self.end_us - self.start_us < 10 * MINUTE else "%H:%M")
            by_days = clock == "00:00" or self.end_us - self.start_us > 6 * DAY
            label = moment.strftime("%b %d") if by_days else clock
        return tag("text.x", label, x=self._x(time_us), y=self.height - 6)

    def _curve(self, series: Series, gap_us: int, top: float) -> Markup:
        moves = []
        last_us = -math.inf
        for time_us, value in series.points:
            position = f"{self._x(time_us):.1f} {self._y(value, top):.1f}"
            if time_us - last_us <= gap_us:
                moves.append(f"L{position}")
            else:
                moves.append(f"M{position}h0")  # a stroke of no length, so that a lone point shows
            last_us = time_us
        return tag(f"path.curve.{series.style}", tag("title", series.name), d="".join(moves))

    def _area(self, series: Series, top: float) -> Markup:
        floor = self._y(0, top)
        moves = [f"M{_LEFT} {floor:.1f}"]
        for x, points in groupby(series.points, lambda point: round(self._x(point[0]))):
            # Of the values that share a pixel, the peak has to show, and the last one holds.
            values = [value for _, value in points]
            moves.append(f"H{x}V{self._y(max(values), top):.1f}V{self._y(values[-1], top):.1f}")
        outline = "".join(moves) + f"H{self.width - _RIGHT}V{floor:.1f}Z"
        return tag(f"path.area.{series.style}", tag("title", series.name), d=outline)


def bar(whole: int, **parts: int) -> Markup:
    """Draw a bar that shows parts of a whole. Each keyword is the class in style.css for its part."""
    pieces = (tag(f"i.{style}", style=f"width:{n / whole:.2%}") for style, n in parts.items() if n)
    return tag("span.bar", pieces)


def _round_step(least: float, *, whole: bool) -> float:
    """Round up to 1, 2 or 5 times a power of ten. With `whole`, the result is at least 1."""
    power = 10.0 ** math.floor(math.log10(max(least, 1) if whole else least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
