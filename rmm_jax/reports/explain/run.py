"""From a policy and a market to its explanation."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Unpack

import polars as pl

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config
from rmm_jax.config.schema import MAX_EPISODES, MAX_SEED, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.options import TapeOptions
from rmm_jax.env.rivals import AnyRival
from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import as_text
from rmm_jax.markets.regimes import Flow
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.reports.explain.decision import Terms
from rmm_jax.reports.explain.episodes import Source, on_tape, simulated, usual_config
from rmm_jax.reports.explain.frame import frame_of
from rmm_jax.reports.explain.probing import Prober
from rmm_jax.reports.explain.result import Findings
from rmm_jax.reports.explain.trace import Decisions, Tracer, joined
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

_USUAL_DECISIONS, _USUAL_EPISODES = 50_000, 500
_log = logging.getLogger(__name__)


class Explanation(Findings):
    def write_report(self, out: str | Path, episode: int = 0) -> Path:
        """Writes the page, which shows that episode, and the frames as CSV. Gives its path."""
        from rmm_jax.reports.explain.page import write_report  # Matplotlib is slow to load

        return write_report(self, Path(out), episode)

    def __repr__(self) -> str:
        table = as_text(self.title, self.ranking()) if self.ranking() else self.title
        return f"{table}\n{self.footnote()}"

    def _repr_html_(self) -> str:
        table = page.table(self.title, self.ranking()) if self.ranking() else ""
        return table + page.paragraph(self.footnote())


class _Played(NamedTuple):
    decisions: Decisions  # of all episodes, in order of time
    trace: pl.DataFrame
    terms: Terms
    config: Config  # in the data's own units
    notes: list[str]


@in_32_bits
def explain(
    policy: Policy | str | Path,
    config: Config | str | Path | None = None,
    flow: str | Flow | None = None,
    *,
    tape: Paths | None = None,
    episodes: int | None = None,
    events: int | None = None,
    rivals: Sequence[AnyRival] | None = None,
    **options: Unpack[TapeOptions],
) -> Explanation:
    """What a policy does and why, in the episodes of `compare`, or on a tape those of `backtest`.

    A stored policy plays where it was trained, unless told otherwise. Without `episodes`, whole
    episodes are played until there are 500, or 50,000 decisions.
    """
    seed, progress = options.get("seed", 0), options.get("progress", silent)
    require_whole("the seed", seed, 0, MAX_SEED)
    if episodes is not None:
        require_whole("episodes", episodes, 1, MAX_EPISODES)
    replaced: dict[str, object] = {} if rivals is None else {"market.rivals": []}
    config = as_config(config) if config else usual_config(policy, tape is not None, replaced)
    if tape is None and config.market.kind != "recorded":
        source = simulated(policy, config, flow, events, rivals, options)
    elif flow is None and events is None and not rivals:
        source = on_tape(policy, config, tape, options)
    else:
        raise InputError("a tape has its own flow, events and rivals, so give none of them")

    played = _play(source, config, episodes, progress)
    prober = Prober(source.policy, played.terms, played.decisions, seed)
    with progress("probing", 3, "studies") as advance:
        importance = prober.importance()
        advance(1)
        responses = prober.responses()
        advance(1)
        action_maps, value_maps = prober.maps(importance.filter(pl.col("changed") > 0)["input"])
        advance(1)
    return Explanation(
        name=source.name,
        setting=source.setting,
        config=played.config,
        notes=played.notes,
        trace=played.trace,
        importance=importance,
        responses=responses,
        labels={axis.name: axis.label for axis in prober.axes},
        action_maps=action_maps,
        value_maps=value_maps,
    )


def _play(source: Source, config: Config, episodes: int | None, progress: Progress) -> _Played:
    tracer = Tracer(source.policy, config)
    played, notes = {}, list(source.notes)
    decided = 0
    with progress("tracing", 100, "%") as advance:
        percent = 0
        for episode in source.episodes:
            decisions = tracer.play(episode.params, episode.key, episode.scenario)
            _refuse_misquotes(source, decisions)
            played[episode.order] = decisions, frame_of(source.policy, episode, decisions)
            notes += episode.notes
            decided += len(decisions.last)
            before, percent = percent, _percent_done(len(played), decided, episodes)
            advance(percent - before)
            if percent == 100:
                break
    if episode.when and episodes is None and percent == 100:
        notes.append(
            f"stopped after {len(played):,} episodes, at {episode.when['day']} "
            f"{episode.when['start']}; for any later ones, ask for more episodes"
        )
        _log.info("%s", notes[-1])

    in_time = [played[order] for order in sorted(played)]
    numbered = [
        frame.select(pl.lit(number).alias("episode"), pl.all())
        for number, (_, frame) in enumerate(in_time)
    ]
    return _Played(
        decisions=joined([decisions for decisions, _ in in_time]),
        trace=pl.concat(numbered),
        terms=Terms.of(episode.params),
        config=episode.config,
        notes=list(dict.fromkeys(notes)),
    )


def _percent_done(episodes: int, decisions: int, episodes_wanted: int | None) -> int:
    if episodes_wanted is not None:
        return 100 * episodes // episodes_wanted
    return min(max(100 * decisions // _USUAL_DECISIONS, 100 * episodes // _USUAL_EPISODES), 100)


def _refuse_misquotes(source: Source, decisions: Decisions) -> None:
    for name, flags in zip((source.name, *source.rivals), decisions.misquoted.T, strict=True):
        if flags.any():
            raise misquoted(name)
