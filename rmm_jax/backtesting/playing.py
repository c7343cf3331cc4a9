"""Several policies on the same windows of one day."""

import logging
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rmm_jax.backtesting.days import quantiles_of, ready_to_play
from rmm_jax.backtesting.familiarity import warn_if_seen, warn_if_unfamiliar
from rmm_jax.backtesting.ledger import Bookkeeper, Columns, Ledger
from rmm_jax.backtesting.replay import run_logbooks
from rmm_jax.backtesting.variants import (
    FLATTERING,
    HONEST,
    MEDIAN_DELAY,
    QUEUE_MODELS,
    Variant,
    longer_lags,
)
from rmm_jax.config.loading import with_settings
from rmm_jax.data.levels.stripping import without_identities
from rmm_jax.data.tape import Mids, clock
from rmm_jax.markets.recorded.days import Day, DayReader
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.support.messages import Message, held_messages
from rmm_jax.support.progress import Advance
from rmm_jax.support.shipping import WithCode
from rmm_jax.support.trees import signature

Books = dict[tuple[str, str], list[Ledger]]  # by policy and rules, with a ledger for each piece
_log = logging.getLogger(__name__)


class Extras(NamedTuple):
    """What is wanted beside the episodes."""

    flattering: bool  # plays under the report's other rules
    details: bool  # the fills and the orders
    changes: bool  # every change of the PnL, for a portfolio's drawdown


@dataclass
class DayOutcome:
    """Of one day."""

    books: Books = field(default_factory=lambda: defaultdict(list))
    changes: dict[str, list[Columns]] = field(default_factory=lambda: defaultdict(list))
    overlaps: list[str] = field(default_factory=list)
    unfamiliar: list[Message] = field(default_factory=list)  # only the first day's are told
    events: int = 0
    run_seconds: float = 0.0
    compile_seconds: float = 0.0


def play_day(
    policies: WithCode[dict[str, Policy]],
    extras: Extras,
    reader: DayReader,
    day: Day,
    advance: Advance,
) -> DayOutcome:
    if not len(day.windows.starts):
        return DayOutcome()
    variants = {HONEST: Variant()}
    if extras.flattering:
        variants |= FLATTERING | longer_lags(reader.config.signal)
        if day.tape.by_level:
            variants |= QUEUE_MODELS
    strips = extras.flattering and not day.tape.by_level
    has_a_median = extras.flattering and day.delays is not None
    plays = len(variants) + strips * len(QUEUE_MODELS) + has_a_median

    player = _Player(policies.value, reader, day, extras, lambda share: advance(share / plays))
    player.play(reader.pieces(day), variants)
    maker = reader.config.maker
    if strips:
        # A queue model means nothing where orders have identities, until they are taken away.
        tape = without_identities(day.tape)
        player.play(pieces(tape, day.windows, maker, day.signals, day.delays), QUEUE_MODELS)
    if has_a_median:
        median = Variant(delay_seconds=quantiles_of(reader.tally.delays).median)
        player.play(pieces(day.tape, day.windows, maker, day.signals, None), {MEDIAN_DELAY: median})
    if not extras.details:
        for ledgers in player.outcome.books.values():
            ledgers[:] = [ledger._replace(fills={}, orders={}) for ledger in ledgers]
    return player.outcome


class _Player:
    def __init__(
        self,
        policies: dict[str, Policy],
        reader: DayReader,
        day: Day,
        extras: Extras,
        advance: Advance,
    ) -> None:
        self._extras = extras
        self._policies, self._day, self._advance = policies, day, advance
        self._config, self._seed = reader.config, reader.asked.seed
        self._mids = Mids(day.tape)
        self.outcome = DayOutcome()
        for name, policy in policies.items():
            if warning := warn_if_seen(name, policy, day.tape, *day.hours):
                self.outcome.overlaps.append(warning)

    def play(self, parts: Iterable[Piece], variants: dict[str, Variant]) -> None:
        for piece in parts:
            if not self.outcome.books:
                with held_messages() as self.outcome.unfamiliar:
                    for name, policy in self._policies.items():
                        warn_if_unfamiliar(name, policy, piece, self._config)
            for rules, variant in variants.items():
                for name, ledger in self._ledgers(piece, variant).items():
                    self.outcome.books[name, rules].append(_dated(ledger, piece.day))
                    if rules == HONEST:
                        _warn_if_stale(name, piece, ledger)
                self._advance(len(piece.starts) / len(self._day.windows.starts))

    def _ledgers(self, piece: Piece, variant: Variant) -> dict[str, Ledger]:
        """Of every policy, in the order in which they were given."""
        config = with_settings(self._config, variant.settings)
        if variant.delay_seconds is not None:
            config = with_settings(config, {"maker.delay_seconds": variant.delay_seconds})
            piece = replace(piece, delays=None)
        params, keys = ready_to_play(piece, config, self._seed, variant.flattery)
        keeper = Bookkeeper(piece, self._mids, config)
        ledgers = {}
        for names in _sharing_a_program(self._policies):
            started = time.perf_counter()
            logs, seconds = run_logbooks([self._policies[name] for name in names], params, keys)
            self.outcome.compile_seconds += time.perf_counter() - started - seconds
            self.outcome.run_seconds += seconds
            self.outcome.events += len(names) * keeper.events
            for name, log in zip(names, logs, strict=True):
                if log.misquoted.any():
                    raise misquoted(name)
                ledger = keeper.draw_up(log, details=variant == Variant())
                if self._extras.changes and variant == Variant():
                    self.outcome.changes[name].append(keeper.changes(log, ledger.episodes["pnl"]))
                if variant.at_the_mid:
                    ledger.episodes["pnl"] -= ledger.episodes["closing"]
                ledgers[name] = ledger
        return {name: ledgers[name] for name in self._policies}


def _sharing_a_program(policies: dict[str, Policy]) -> list[list[str]]:
    """Their names, in groups that differ only in their numbers."""
    groups: dict[Hashable, list[str]] = defaultdict(list)
    for name, policy in policies.items():
        groups[signature(policy)].append(name)
    return list(groups.values())


def _dated(ledger: Ledger, day: str) -> Ledger:
    days = np.full(len(ledger.episodes["start"]), day, object)
    return ledger._replace(episodes={"day": days, **ledger.episodes})


def _warn_if_stale(name: str, piece: Piece, ledger: Ledger) -> None:
    starts = piece.starts[piece.stale & (ledger.episodes["final_inventory"] != 0)]
    if len(starts):
        _log.warning(
            "%s ends the episode of %s %s with a position, and the market has no two-sided price "
            "again that day; the last one stands in, so its PnL is a guess",
            name,
            piece.day,
            clock(starts[0]),
        )
