"""The short names of flows, actions and times, as users type them."""

import datetime
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rmm_jax.config.schema import MAX_RUNS, MAX_SEED
from rmm_jax.support.errors import InputError, suggestion

WITHDRAW = 2**20  # in place of an offset: no quote on this side
HOLD = 2**20 + 1  # in place of an offset: leave the quote where it is, or else join the best
# The parameters of the rule `fair`, and their defaults.
FAIR = {"half_spread": 0, "skew": 0, "imbalance": 0, "take": 0, "improve": 0, "step": 1}
Ladder = tuple[int, ...]  # an offset for each order on a side

# Each kind of flow, and the name of its argument if it takes one.
_FLOWS = {
    "stationary": "",
    "fixed": "P",
    "regime": "TAU",
    "random": "",
    "correlated": "",
    "pareto": "ALPHA",
    "replay": "PATH",
}
_RANGES = {
    "fixed": (lambda p: 0 <= p <= 1, "a probability in [0, 1]"),
    "regime": (lambda tau: 0 < tau <= 1e9, "above 0 and at most 1e9"),
    "pareto": (lambda alpha: 1 < alpha <= 1e9, "above 1 and at most 1e9"),
}
_NINE = list(itertools.product((-1, 0, 1), (-1, 0, 1)))
_ACTION_SETS = {"nine": _NINE, "six": [a for a in _NINE if a not in {(1, 1), (1, -1), (-1, 1)}]}
_MAX_ACTIONS = 256
_LARGEST_TAKE = 200  # lots: from one end of the widest cap to the other
_PLANTED_SECONDS = 10.0  # that a planted signal looks ahead, unless told otherwise
_HOURS = r"\d{1,3}(?::[0-5]\d){1,2}"  # past 24 where a trading day runs over midnight
_WORDS = {"hold": HOLD, "withdraw": WITHDRAW}


def parse_flow(name: str) -> tuple[str, str]:
    """The kind of a flow and its checked argument: ("regime", "60") for `regime:60`."""
    kind, _, argument = name.strip().partition(":")
    if kind not in _FLOWS:
        raise InputError(f"unknown flow {name!r}; {suggestion(name, map(_flow_usage, _FLOWS))}")
    if bool(argument) != bool(_FLOWS[kind]):
        raise InputError(f"write the flow {name!r} as {_flow_usage(kind)}")
    if kind in _RANGES:
        allowed, wording = _RANGES[kind]
        if not allowed(number_or_nan(argument)):
            raise InputError(f"in the flow {name!r}, {_FLOWS[kind]} must be {wording}")
    return kind, argument


class Action(NamedTuple):
    bid: Ladder
    ask: Ladder
    take: int = 0  # lots to buy at once, or if negative to sell


def parse_actions(entries: Sequence[str], orders: int = 1) -> list[Action]:
    """From entries such as "six", "0,hold", "-1|0/0|withdraw,0|1" or "0,0,-1|0|1", which takes.

    A side's last offset serves for the orders that it leaves unnamed, so more orders add no action.
    """
    actions = []
    for entry in entries:
        for bid, ask, take in _choices(entry, orders):
            actions.append(Action(_filled(bid, orders), _filled(ask, orders), take))
    actions = list(dict.fromkeys(actions))  # without repeats, in order
    if not 1 <= len(actions) <= _MAX_ACTIONS:
        raise InputError(f"agent.actions must give 1 to {_MAX_ACTIONS} actions")
    return actions


def _choices(entry: str, orders: int) -> Iterable[tuple[Ladder, Ladder, int]]:
    if entry in _ACTION_SETS:
        return [((bid,), (ask,), 0) for bid, ask in _ACTION_SETS[entry]]
    fields = [field.split("|") for field in entry.split(",")]
    if len(fields) not in (2, 3):
        raise InputError(
            f"agent.actions: {entry!r} is not 'six', 'nine', 'BID,ASK' or 'BID,ASK,TAKE'"
        )
    bids = [_ladder(word, orders, "agent.actions") for word in fields[0]]
    asks = [_ladder(word, orders, "agent.actions") for word in fields[1]]
    takes = [_take(word) for word in fields[2]] if len(fields) == 3 else [0]
    return itertools.product(bids, asks, takes)


def _take(word: str) -> int:
    if not re.fullmatch(r"\s*[-+]?[0-9]{1,3}\s*", word) or abs(int(word)) > _LARGEST_TAKE:
        raise InputError(
            f"agent.actions: a take is a whole number of lots from -{_LARGEST_TAKE} (sell) to "
            f"{_LARGEST_TAKE} (buy), not {word!r}"
        )
    return int(word)


def parse_offsets(text: str, orders: int = 1) -> tuple[Ladder, Ladder]:
    """The two sides of the policy `offset:BID,ASK`."""
    words = text.partition(":")[2].split(",")
    if len(words) != 2:
        raise InputError(f"write {text!r} as offset:BID,ASK, in ticks behind the best prices")
    return _ladder(words[0], orders, text), _ladder(words[1], orders, text)


def parse_seeds(text: str) -> list[int]:
    """Seeds from a list such as "0-7" or "1,4,10-12"."""
    seeds: list[int] = []
    for part in text.replace(",", " ").split() or [text]:
        match = re.fullmatch(r"([0-9]{1,10})(?:[-–]([0-9]{1,10}))?", part)
        if match is None or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"write the seeds {text!r} as 0-7 or 1,4,10-12")
        first, last = int(match[1]), int(match[2] or match[1])
        span = range(first, last + 1)
        if len(seeds) + len(span) > MAX_RUNS or last > MAX_SEED:
            raise InputError(f"give at most {MAX_RUNS:,} seeds, none above {MAX_SEED:,}")
        seeds += span
    if len(set(seeds)) < len(seeds):
        raise InputError(f"a seed is listed twice in {text!r}")
    return seeds


def parse_clock(time: str | int) -> int:
    """Seconds after midnight, from those or from HH:MM or HH:MM:SS."""
    match = re.fullmatch(r"\d?\d(:[0-5]\d){1,2}", str(time).strip())
    seconds = time if match is None else _seconds(match[0])
    if not isinstance(seconds, numbers.Integral) or not 0 <= int(seconds) <= 86_400:
        raise InputError(f"write the time {time!r} as HH:MM or HH:MM:SS, up to 24:00")
    return int(seconds)


def parse_dates(text: str) -> tuple[str, str] | None:
    """The first and the last date of 2024-07-01:2024-07-31, or of one date. None if empty."""
    if not text:
        return None
    try:
        dates = [str(datetime.date.fromisoformat(part.strip())) for part in text.split(":")]
    except ValueError:
        dates = []
    if len(dates) not in (1, 2) or dates[0] > dates[-1]:
        raise InputError(f"write the dates {text!r} as 2024-07-24 or 2024-07-01:2024-07-31")
    return dates[0], dates[-1]


class SignalName(NamedTuple):
    name: str
    source: str  # FILE[:COLUMN], or the words of a planted one
    planted: tuple[float, float] | None  # its IC, and the seconds that it looks ahead
    noise: float | None = None  # in ticks, of one that forecasts a simulated market's hidden value


class Move(NamedTuple):
    """A signal that is another instrument's return."""

    path: str
    seconds: float


def parse_move(source: str) -> Move | None:
    """From move:PATH[:SECONDS]. None for any other source of a signal."""
    kind, colon, path = source.partition(":")
    if kind != "move" or not colon:
        return None
    before, colon, last = path.rpartition(":")
    seconds = 1.0
    if colon and not math.isnan(number_or_nan(last)):
        path, seconds = before, float(last)
    if not (path and 1e-9 <= seconds <= 86_400):
        raise InputError(f"write {source!r} as move:PATH[:SECONDS], with SECONDS above 0, to a day")
    return Move(path, seconds)


def parse_signal(text: str) -> SignalName:
    name, _, source = (part.strip() for part in text.partition("="))
    if not (name.isidentifier() and name.isascii() and source):
        raise InputError(f"write the signal {text!r} as NAME=FILE[:COLUMN] or NAME=planted:IC")
    if name in FAIR:
        raise InputError(f"a signal cannot be called {name}, which is a parameter of the rule fair")
    if source.partition(":")[0] == "value":
        noise = number_or_nan(source.partition(":")[2])
        if not 0 <= noise <= 1e6:
            raise InputError(f"write {text!r} as NAME=value:NOISE, with NOISE from 0 to 1e6 ticks")
        return SignalName(name, source, None, noise)
    if parse_move(source) or source.partition(":")[0] != "planted":
        return SignalName(name, source, None)
    match = re.fullmatch(r"planted:([^:]*)(?::([^:]*))?", source)
    ic, seconds = math.nan, _PLANTED_SECONDS
    if match is not None:
        ic = number_or_nan(match[1])
        if match[2] is not None:
            seconds = number_or_nan(match[2])
    if not (-1 <= ic <= 1 and 0 < seconds <= 3600):
        raise InputError(
            f"write {text!r} as NAME=planted:IC[:SECONDS], with IC from -1 to 1 and up to 3600 s"
        )
    return SignalName(name, source, (ic, seconds))


class RivalName(NamedTuple):
    policy: str
    delay_seconds: float | None  # None for the maker's own
    presence: float  # the share of episodes in which it plays


def parse_rival(text: str) -> RivalName:
    """From POLICY[@SECONDS][~SHARE]. An @ or a ~ before the last / is part of a path."""
    folder, slash, last = text.strip().rpartition("/")
    last, tilde, share = last.partition("~")
    last, at, seconds = last.partition("@")
    delay = number_or_nan(seconds) if at else None
    presence = number_or_nan(share) if tilde else 1.0
    policy = folder + slash + last
    if not (policy and 0 <= (delay or 0) <= 1e6 and 0 < presence <= 1):
        raise InputError(
            f"write the rival {text!r} as POLICY[@SECONDS][~SHARE], with a delay of 0 or more and "
            "a share of episodes above 0 and up to 1; end a folder that has @ or ~ with /"
        )
    return RivalName(policy, delay, presence)


def parse_parameters(text: str) -> dict[str, float]:
    """From "half_spread=2,skew=0.5"."""
    values = {}
    for entry in filter(str.strip, text.split(",")):
        name, _, number = (part.strip() for part in entry.partition("="))
        if not (name.isidentifier() and abs(number_or_nan(number)) < 1e30) or name in values:
            raise InputError(f"write the parameters {text!r} as NAME=NUMBER,…, each name once")
        values[name] = float(number)
    return values


def parse_span(text: str) -> tuple[str, int, int, list[int]]:
    """The day, the first and last second, and the marks, of one entry of `market.seen`."""
    match = re.fullmatch(rf"(.*) ({_HOURS})-({_HOURS}) #((?:[0-9a-f]{{8}})*)", text)
    if match is None:
        raise InputError(f"market.seen: {text!r} is not as `rmm calibrate` writes it")
    day, first, last, digits = match.groups()
    marks = [int(mark, 16) for mark in re.findall(".{8}", digits)]
    return day, _seconds(first), _seconds(last), marks


def action_label(action: Action) -> str:
    """An action as `parse_actions` reads it, such as "0/1,hold" or "withdraw,0,+1"."""
    words = {offset: word for word, offset in _WORDS.items()}
    fields = []
    for ladder in (action.bid, action.ask):
        fields.append("/".join(words.get(offset, str(offset)) for offset in ladder))
    if action.take:
        fields.append(f"{action.take:+d}")
    return ",".join(fields)


def number_or_nan(text: str) -> float:
    """NaN fails every range check, so one message covers both faults."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _flow_usage(kind: str) -> str:
    argument = _FLOWS[kind]
    return f"{kind}:{argument}" if argument else kind


def _seconds(time: str) -> int:
    """From HH:MM or HH:MM:SS."""
    hours, minutes, *seconds = map(int, time.split(":"))
    return 3600 * hours + 60 * minutes + sum(seconds)


def _ladder(text: str, orders: int, where: str) -> Ladder:
    """One side's offsets, from text such as "0/1/withdraw". `where` begins an error's message."""
    offsets = tuple(_offset(word, where) for word in text.split("/"))
    if len(offsets) > orders:
        raise InputError(
            f"{where}: {text!r} names {len(offsets)} orders, but maker.orders is {orders}"
        )
    return offsets


def _filled(ladder: Ladder, orders: int) -> Ladder:
    """With its last offset repeated, to give one for each order."""
    return ladder + (ladder[-1],) * (orders - len(ladder))


def _offset(word: str, where: str) -> int:
    if word.strip() in _WORDS:
        return _WORDS[word.strip()]
    ticks = number_or_nan(word)
    if not (ticks.is_integer() and abs(ticks) <= 4096):
        raise InputError(f"{where}: {word!r} is not whole ticks, 'hold' or 'withdraw'")
    return int(ticks)
