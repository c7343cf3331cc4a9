"""When each venue trades. Holidays and early closes come from `exchange_calendars`."""

import datetime
import functools
import math
from typing import NamedTuple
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


class _Scheduled(NamedTuple):
    """A trading date as its calendar has it, in seconds since 1970."""

    opens: int
    closes: int
    pause: tuple[int, int] | None
    closes_early: bool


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
    while True:
        day = day_of(venue, _EPOCH + datetime.timedelta(date))
        if day is not None and second < day.date * DAY + day.end:
            return day
        date += 1


def day_of(venue: Venue, date: datetime.date) -> TradingDay | None:
    """None if the venue does not trade on that date."""
    scheduled = _schedule(venue.calendar, date.year).get(date)
    if scheduled is None:
        return None
    midnight = datetime.datetime.combine(date, datetime.time(), ZoneInfo(venue.zone))

    def at(hours: float) -> int:
        return round((midnight + datetime.timedelta(hours=hours)).timestamp())

    first_hour, last_hour = venue.open
    first, last = at(first_hour), at(last_hour)
    if scheduled.closes_early:
        last = min(last, scheduled.closes)
    if venue.session is None:
        session_start, session_end = scheduled.opens, scheduled.closes
    else:
        session_start, session_end = map(at, venue.session)
    closed = [(-math.inf, first), (last, math.inf)]
    if scheduled.pause is not None:
        closed.append(scheduled.pause)
    halfway_to_next_open = at((last_hour + first_hour + 24) / 2)
    zero = first // DAY * DAY  # the midnight in UTC from which the day's times count
    return TradingDay(
        label=str(date),
        date=first // DAY,
        end=halfway_to_next_open - zero,
        open=(first - zero, last - zero),
        session=(session_start - zero, min(session_end, last) - zero),
        gaps=tuple(Gap(start - zero, end - zero, CLOSED) for start, end in closed),
        closes_early=scheduled.closes_early,
    )


@functools.cache
def _schedule(name: str, year: int) -> dict[datetime.date, _Scheduled]:
    import exchange_calendars  # which is slow to load

    def seconds(time: datetime.datetime) -> int:
        return round(time.timestamp())

    calendar = exchange_calendars.get_calendar(name, f"{year}-01-01", f"{year}-12-31")
    early_closes = set(calendar.early_closes)
    table = calendar.schedule.assign(has_break=calendar.schedule["break_start"].notna())
    days = {}
    for row in table.itertuples():
        pause = (seconds(row.break_start), seconds(row.break_end)) if row.has_break else None
        closes_early = row.Index in early_closes
        days[row.Index.date()] = _Scheduled(
            seconds(row.open), seconds(row.close), pause, closes_early
        )
    return days
