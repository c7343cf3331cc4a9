"""Several policies on the same windows of real order flow, a day at a time."""

import logging
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np

from rmm_jax.backtesting.days import quantiles_of, ready_to_play, walk_days
from rmm_jax.backtesting.familiarity import warn_if_seen, warn_if_unfamiliar
from rmm_jax.backtesting.ledger import Bookkeeper, Ledger, joined
from rmm_jax.backtesting.notebook import Backtest
from rmm_jax.backtesting.recording import start_reading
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
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths
from rmm_jax.data.levels.stripping import without_identities
from rmm_jax.data.options import TapeOptions
from rmm_jax.data.tape import Mids, clock
from rmm_jax.markets.recorded.days import Day, Reading
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.policies.resolve import Policies, named_policies
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import signature

Books = dict[tuple[str, str], list[Ledger]]  # by policy and rules, with a ledger for each piece
_log = logging.getLogger(__name__)


@in_32_bits
def backtest(
    paths: Paths,
    policies: Policies,
    config: Config | str | Path | None = None,
    *,
    flattering: bool = False,
    **options: Unpack[TapeOptions],
) -> Backtest:
    """Every policy on every window of the files or frames.

    With `flattering`, each also plays under the other rules that the report shows.
    """
    reading = start_reading(paths, config, options)
    result = Backtest(reading.config)
    player = _Player(tape_policies(policies, reading.config), reading, flattering, result)
    walk = walk_days(reading, player.play_day)

    books: Books = defaultdict(list)
    for days_books in walk.outcomes:
        for key in list(days_books):
            books[key] += days_books.pop(key)
    for name, rules in list(books):
        whole = joined(books.pop((name, rules)))  # which frees the parts
        result.variants.setdefault(name, {})[rules] = whole.episodes
        if rules == HONEST:
            result.ledgers[name] = whole
    result.config = reading.config
    result.days = walk.days
    result.signals = walk.signals
    result.latency = walk.latency
    return result


def tape_policies(policies: Policies, config: Config) -> dict[str, Policy]:
    named = named_policies(policies, config)
    for name, policy in named.items():
        if policy.sensor.informed:
            raise InputError(f"{name} must be told the true flow, which no tape can do")
    return named


class _Player:
    """Plays the policies on each day that it is shown. Warnings and timings go into `result`."""

    def __init__(
        self, policies: dict[str, Policy], reading: Reading, flattering: bool, result: Backtest
    ) -> None:
        self._policies = policies
        self._reading = reading
        self._flattering = flattering
        self._result = result

    def play_day(self, day: Day) -> Books:
        if not len(day.windows.starts):
            return {}
        for name, policy in self._policies.items():
            if warning := warn_if_seen(name, policy, day.tape, *day.hours):
                self._result.overlaps.append(warning)
        reading = self._reading
        if not self._flattering:
            return self._play(day, reading.pieces(day), {HONEST: Variant()})

        maker = reading.config.maker
        variants = {HONEST: Variant()} | FLATTERING | longer_lags(reading.config.signal)
        if day.tape.by_level:
            variants |= QUEUE_MODELS
        earlier_pieces = len(reading.delays)
        books = self._play(day, reading.pieces(day), variants)
        if not day.tape.by_level:
            # A queue model means nothing where orders have identities, until they are taken away.
            tape = without_identities(day.tape)
            stripped = pieces(tape, day.windows, maker, day.signals, day.delays)
            books |= self._play(day, stripped, QUEUE_MODELS)
        if day.delays is not None:
            median = quantiles_of(reading.delays[earlier_pieces:]).median
            again = pieces(day.tape, day.windows, maker, day.signals, None)
            books |= self._play(day, again, {MEDIAN_DELAY: Variant(delay_seconds=median)})
        return books

    def _play(self, day: Day, parts: Iterable[Piece], variants: dict[str, Variant]) -> Books:
        books: Books = defaultdict(list)
        mids = Mids(day.tape)
        work = len(day.windows.starts) * len(variants)
        with self._reading.asked.progress(day.tape.label, work, "episodes") as advance:
            for piece in parts:
                if not self._result.run_seconds:  # the very first piece
                    for name, policy in self._policies.items():
                        warn_if_unfamiliar(name, policy, piece, self._reading.config)
                for rules, variant in variants.items():
                    for name, ledger in self._ledgers(piece, mids, variant).items():
                        books[name, rules].append(_dated(ledger, piece.day))
                        if rules == HONEST:
                            _warn_if_stale(name, piece, ledger)
                    advance(len(piece.starts))
        return books

    def _ledgers(self, piece: Piece, mids: Mids, variant: Variant) -> dict[str, Ledger]:
        """Of every policy, in the order in which they were given."""
        config = with_settings(self._reading.config, variant.settings)
        if variant.delay_seconds is not None:
            config = with_settings(config, {"maker.delay_seconds": variant.delay_seconds})
            piece = replace(piece, delays=None)
        params, keys = ready_to_play(piece, config, self._reading.asked.seed, variant.flattery)
        keeper = Bookkeeper(piece, mids, config)
        ledgers = {}
        for names in _sharing_a_program(self._policies):
            started = time.perf_counter()
            logs, seconds = run_logbooks([self._policies[name] for name in names], params, keys)
            self._result.compile_seconds += time.perf_counter() - started - seconds
            self._result.run_seconds += seconds
            self._result.events += len(names) * keeper.events
            for name, log in zip(names, logs, strict=True):
                if log.misquoted.any():
                    raise misquoted(name)
                ledger = keeper.draw_up(log, details=variant == Variant())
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
