"""Several policies on the same windows of real order flow, of one instrument or many."""

import logging
import tempfile
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from rmm_jax.backtesting.days import Walk
from rmm_jax.backtesting.drawdown import Drawdowns
from rmm_jax.backtesting.kept import Kept
from rmm_jax.backtesting.ledger import joined
from rmm_jax.backtesting.notebook import Backtest, Portfolio
from rmm_jax.backtesting.playing import Books, DayOutcome, Extras, play_day
from rmm_jax.backtesting.recording import asked_of_a_portfolio
from rmm_jax.backtesting.variants import HONEST
from rmm_jax.backtesting.walking import Member, for_each_config, members_of, plan, walk
from rmm_jax.config.loading import in_full
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths
from rmm_jax.data.options import TapeOptions
from rmm_jax.data.portfolio import ALONE
from rmm_jax.policies.fair import in_ticks, is_in_spreads
from rmm_jax.policies.fingerprint import fingerprints, refuse_hidden_code
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import Policies, named_policies
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.messages import about, tell
from rmm_jax.support.shipping import WithCode
from rmm_jax.support.workers import Workers

_log = logging.getLogger(__name__)


@in_32_bits
def backtest(
    paths: Paths,
    policies: Policies,
    config: Config | str | Path | None = None,
    *,
    flattering: bool = False,
    details: bool = True,
    settings: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    resume: str | Path | None = None,
    **options: Unpack[TapeOptions],
) -> Any:
    """Every policy on every window of the files or frames.

    It gives a `Backtest`. For a dict from names to files or frames, or for several symbols, it
    gives a `Portfolio` of them. `settings` go over `config`, and may be for one instrument, as
    in `{"bac.maker.fee": -0.25}`. With `flattering`, each policy also plays under the other rules
    that the report shows. The work is done in this thread, or by the `executor`. Finished days are
    kept in the folder `resume`, and are not played again. Without `details`, no fills or orders
    are kept, so memory hardly grows with the days. The summary is the same.
    """
    asked, own = asked_of_a_portfolio(config, settings, options)
    if not isinstance(policies, Mapping | str | Path):
        policies = list(policies)  # each instrument goes through them
    with tempfile.TemporaryFile() as scratch:
        drawdowns = Drawdowns(scratch)
        with Workers(executor) as workers, members_of(paths, asked, own, workers) as members:
            extras = Extras(flattering, details, changes=members[0].name != ALONE)
            walks = _walked(members, policies, extras, workers, resume, drawdowns)
        results = {}
        for name in list(walks):
            with about(name):
                results[name] = _result_of(walks.pop(name))
        if ALONE in results:
            return results[ALONE]
        portfolio = Portfolio(results, drawdowns)
    if portfolio.warning_of_zones:
        _log.warning("%s", portfolio.warning_of_zones)
    return portfolio


def _walked(
    members: list[Member],
    policies: Policies,
    extras: Extras,
    workers: Workers,
    resume: str | Path | None,
    drawdowns: Drawdowns,
) -> dict[str, Walk[DayOutcome]]:
    resolve = partial(tape_policies, policies, in_spreads=True)
    rules = list(for_each_config(members, resolve, fingerprints).values())
    kept = None if resume is None else Kept.at(resume)
    if kept is not None:
        refuse_hidden_code(rules[0].value, members[0].asked.config)
    in_spreads = any(map(is_in_spreads, rules[0].value.values()))
    plan(members, workers, in_spreads)
    if in_spreads:
        rules = [_in_ticks(named.value, m) for named, m in zip(rules, members, strict=True)]

    def with_its_changes_put_away(instrument: str, outcome: DayOutcome) -> DayOutcome:
        for name, pieces in outcome.changes.items():
            day = outcome.books[name, HONEST][0].episodes["day"][0]
            drawdowns.add(name, instrument, day, pieces)
        return replace(outcome, changes={})

    works = [partial(play_day, named, extras) for named in rules]
    keys = None if kept is None else _keys(kept.within(extras), members, rules)
    return walk(members, works, workers, keys, with_its_changes_put_away)


def tape_policies(
    policies: Policies, config: Config, in_spreads: bool = False
) -> dict[str, Policy]:
    """With `in_spreads`, the caller must put such rules `in_ticks` before they play."""
    named = named_policies(policies, config, in_spreads)
    for name, policy in named.items():
        if policy.sensor.informed:
            raise InputError(f"{name} must be told the true flow, which no tape can do")
    return named


def _in_ticks(policies: dict[str, Policy], member: Member) -> WithCode[dict[str, Policy]]:
    scaled = {name: in_ticks(policy, member.spread) for name, policy in policies.items()}
    return WithCode(scaled, partial(fingerprints, config=member.asked.config))


def _keys(
    kept: Kept, members: list[Member], rules: list[WithCode[dict[str, Policy]]]
) -> list[Kept]:
    keys = []
    for member, named in zip(members, rules, strict=True):
        config, hours, seed = member.asked.config, member.asked.hours, member.asked.seed
        keys.append(kept.within(in_full(config), hours, seed, member.request.wanted, named.digest))
    return keys


def _result_of(walked: Walk[DayOutcome]) -> Backtest:
    result = Backtest(walked.config, days=walked.days, signals=walked.signals, zone=walked.zone)
    result.latency, result.episode_seconds = walked.latency, walked.episode_seconds
    books: Books = defaultdict(list)
    for outcome in walked.outcomes:
        if not books:
            tell(outcome.unfamiliar)
        for key in list(outcome.books):
            books[key] += outcome.books.pop(key)
        result.overlaps += outcome.overlaps
        result.events += outcome.events
        result.run_seconds += outcome.run_seconds
        result.compile_seconds += outcome.compile_seconds
    for name, rules in list(books):
        whole = joined(books.pop((name, rules)))  # which frees the parts
        result.variants.setdefault(name, {})[rules] = whole.episodes
        if rules == HONEST:
            result.ledgers[name] = whole
    return result
