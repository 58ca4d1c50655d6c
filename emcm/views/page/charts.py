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

_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 24, 10, 24
_TIME_STEPS_US = (
    *(count * MILLISECOND for count in (10, 20, 50, 100, 200, 500)),
    *(count * unit for unit in (SECOND, MINUTE) for count in (1, 2, 5, 10, 15, 30)),
    *(count * HOUR for count in (1, 2, 3, 6, 12)),
    *(count * DAY for count in (1, 2, 7, 14, 28, 91, 364, 3640, 36400)),
)

Point = tuple[int, float]


@dataclass(frozen=True, slots=True)
class Series:
    name: str
    style: str  # a class of style.css
    points: Sequence[Point]
    # A count holds until the next point, and is filled. A curve breaks where its points are further apart.
    gap_us: int | None = None


@dataclass(frozen=True, slots=True)
class Chart:
    title: str
    start_us: int
    end_us: int
    zone: tzinfo | None = None  # None: times count from the start
    width: int = 1080
    height: int = 230

    def draw(self, series: Sequence[Series], top: float = 0) -> Markup:
        top = max(top, *(value for each in series for _, value in each.points)) or 1
        step = _round_step(top / 6, whole=series[0].gap_us is None)
        top = math.ceil(top / step - 1e-9) * step
        levels = [step * count for count in range(round(top / step) + 1)]
        picture = tag(
            "svg",
            (self._level(level, top) for level in levels),
            map(self._tick, self._ticks_us()),
            (self._path(each, top) for each in series),
            viewBox=f"0 0 {self.width} {self.height}",
            role="img",
            aria_label=self.title,
        )
        keys = (tag("span", tag(f"i.{each.style}"), each.name) for each in reversed(series))
        return tag("figure", tag("figcaption", tag("h3", self.title), tag("span.legend", keys)), picture)

    def _x(self, time_us: int) -> float:
        share = (time_us - self.start_us) / max(1, self.end_us - self.start_us)
        return _LEFT + min(1.0, max(0.0, share)) * (self.width - _LEFT - _RIGHT)

    def _y(self, value: float, top: float) -> float:
        return _TOP + (1 - value / top) * (self.height - _TOP - _BOTTOM)

    def _level(self, value: float, top: float) -> Content:
        y = self._y(value, top)
        label = tag("text.y", f"{value:,.10g}", x=_LEFT - 8, y=y + 4)
        return tag("line", x1=_LEFT, x2=self.width - _RIGHT, y1=y, y2=y), label

    def _ticks_us(self) -> range:
        most = self.width // 100
        step_us = next(step for step in _TIME_STEPS_US if (self.end_us - self.start_us) / step <= most)
        origin_us = self.start_us
        if self.zone is not None:
            offset = to_datetime(self.start_us).astimezone(self.zone).utcoffset()
            origin_us = -int(offset.total_seconds()) * SECOND if offset else 0
        return range(self.start_us + (origin_us - self.start_us) % step_us, self.end_us + 1, step_us)

    def _tick(self, time_us: int) -> Markup:
        if self.zone is None:
            label = format_duration(time_us - self.start_us)
        else:
            moment = to_datetime(time_us).astimezone(self.zone)
            clock = moment.strftime("%H:%M:%S" if self.end_us - self.start_us < 10 * MINUTE else "%H:%M")
            by_days = clock == "00:00" or self.end_us - self.start_us > 6 * DAY
            label = moment.strftime("%b %d") if by_days else clock
        return tag("text.x", label, x=self._x(time_us), y=self.height - 6)

    def _path(self, series: Series, top: float) -> Markup:
        if series.gap_us is not None:
            moves, last_us = [], -math.inf
            for time_us, value in series.points:
                pen = "L" if time_us - last_us <= series.gap_us else "M"
                moves.append(f"{pen}{self._x(time_us):.1f} {self._y(value, top):.1f}" + "h0" * (pen == "M"))
                last_us = time_us
            return tag(f"path.curve.{series.style}", tag("title", series.name), d="".join(moves))
        floor = self._y(0, top)
        moves = [f"M{_LEFT} {floor:.1f}"]
        for x, together in groupby(series.points, lambda point: round(self._x(point[0]))):
            # Of the values that share a pixel, the peak has to show, and the last one holds.
            values = [value for _, value in together]
            moves.append(f"H{x}V{self._y(max(values), top):.1f}V{self._y(values[-1], top):.1f}")
        outline = "".join(moves) + f"H{self.width - _RIGHT}V{floor:.1f}Z"
        return tag(f"path.area.{series.style}", tag("title", series.name), d=outline)


def bar(whole: int, **parts: int) -> Markup:
    """Each keyword is a class of style.css."""
    pieces = (tag(f"i.{style}", style=f"width:{n / whole:.2%}") for style, n in parts.items() if n)
    return tag("span.bar", pieces)


def _round_step(least: float, *, whole: bool) -> float:
    power = 10.0 ** math.floor(math.log10(max(least, 1) if whole else least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
