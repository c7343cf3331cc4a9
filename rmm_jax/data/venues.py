"""When each venue trades. Holidays and early closes come from `exchange_calendars`."""

import datetime
import functools
import math
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from rmm_jax.data.tape import CLOSED, DAY, Gap

_EPOCH = datetime.date(1970, 1, 1)


class Venue(NamedTuple):
    """Hours count from the trading date's midnight in `zone`, so -7 is 17:00 the day before."""

    calendar: str
    zone: str
    open: tuple[float, float]  # every hour in which it takes orders
    session: tuple[float, float] | None = None  # continuous trading; None takes the calendar's


class TradingDay(NamedTuple):
    """Times are seconds after the midnight, in UTC, that begins `date`."""

    label: str
    date: int  # days since 1970
    end: int  # from here on, events belong to the next trading day
    open: tuple[int, int]
    session: tuple[int, int] | None = None
    gaps: tuple[Gap, ...] = ()
    closes_early: bool = False


US_STOCKS = Venue("XNYS", "America/New_York", (4, 20))
_ICE = Venue("IEPA", "America/New_York", (-6, 18))
VENUES = {
    "GLBX": Venue("CMES", "America/Chicago", (-7, 16), (-7, 16)),
    "XCBF": Venue("XCBF", "America/Chicago", (-7, 16)),
    "XNYS": US_STOCKS._replace(open=(7, 16)),
    "XNAS": US_STOCKS,
    "OPRA": US_STOCKS._replace(open=(9.5, 16.25)),
    "OCEA": US_STOCKS._replace(open=(-4, 4), session=(-4, 4)),
    "IFUS": _ICE,
    "IFEU": _ICE,  # which follows New York's clock
    "IFLL": Venue("XLON", "Europe/London", (1, 21), (1, 21)),
    "NDEX": Venue("XAMS", "Europe/Amsterdam", (1, 23), (8, 18)),
    "XEUR": Venue("XEUR", "Europe/Berlin", (1, 22)),
    "XEEE": Venue("XEEE", "Europe/Berlin", (8, 18)),
    "XTKS": Venue("XTKS", "Asia/Tokyo", (9, 15.5)),
}


def trading_day(venue: Venue | None, second: int, turn: int = 0) -> TradingDay:
    """The day that holds a second since 1970. With no venue, days turn at `turn` in UTC."""
    if venue is None:
        date = (second - turn) // DAY
        return TradingDay(
            str(_EPOCH + datetime.timedelta(date)), date, turn + DAY, (turn, turn + DAY)
        )
    date = second // DAY - 1
    while (day := day_of(venue, _EPOCH + datetime.timedelta(date))) is None or (
        second >= day.date * DAY + day.end
    ):
        date += 1
    return day


def day_of(venue: Venue, date: datetime.date) -> TradingDay | None:
    """None if the venue does not trade on that date."""
    times = _schedule(venue.calendar, date.year).get(date)
    if times is None:
        return None
    opens, closes, pause, early = times
    midnight = datetime.datetime.combine(date, datetime.time(), ZoneInfo(venue.zone))

    def at(hours: float) -> int:
        return round((midnight + datetime.timedelta(hours=hours)).timestamp())

    first, last = map(at, venue.open)
    session = (opens, closes) if venue.session is None else tuple(map(at, venue.session))
    last = min(last, closes) if early else last
    zero = first // DAY * DAY
    closed = [(-math.inf, first), (last, math.inf), *[pause] * bool(pause)]
    return TradingDay(
        label=str(date),
        date=first // DAY,
        end=at((venue.open[0] + 24 + venue.open[1]) / 2) - zero,
        open=(first - zero, last - zero),
        session=(session[0] - zero, min(session[1], last) - zero),
        gaps=tuple(Gap(start - zero, end - zero, CLOSED) for start, end in closed),
        closes_early=early,
    )


@functools.cache
def _schedule(name: str, year: int) -> dict[datetime.date, tuple[Any, ...]]:
    """For each trading date: its open, its close, any pause, and whether it closes early."""
    import exchange_calendars  # which is slow to load

    calendar = exchange_calendars.get_calendar(name, f"{year}-01-01", f"{year}-12-31")
    early, days = set(calendar.early_closes), {}
    for date, *times in calendar.schedule[
        ["open", "close", "break_start", "break_end"]
    ].itertuples():
        opens, closes, *pause = (round(time.timestamp()) for time in times if time == time)
        days[date.date()] = (opens, closes, tuple(pause), date in early)
    return days
