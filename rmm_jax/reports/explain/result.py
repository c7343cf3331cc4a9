"""What `explain` found."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from rmm_jax.config.schema import Config
from rmm_jax.evaluation.tables import Table
from rmm_jax.reports.maps import Map


@dataclass(frozen=True, repr=False)
class Findings:
    name: str
    setting: str  # the market, in words
    config: Config
    notes: list[str]  # what a reader must know of these episodes
    trace: pl.DataFrame  # a row for each decision
    importance: pl.DataFrame  # a row for each input, the one that matters most first
    responses: pl.DataFrame  # a row for each input that is drawn, value and side
    labels: dict[str, str]  # of those inputs
    action_maps: list[Map]
    value_maps: list[Map]

    def episodes(self) -> pl.DataFrame:
        """A row for each, with its PnL and the lots that it traded."""
        when = [pl.col(name).first() for name in ("day", "start") if name in self.trace.columns]
        return self.trace.group_by("episode", maintain_order=True).agg(
            *when,
            decisions=pl.len(),
            pnl=pl.col("pnl").last(),
            lots_traded=(pl.col("bought") + pl.col("sold")).sum(),
        )

    def summary(self) -> dict[str, Any]:
        """What `rmm explain --json` prints."""
        return {
            "policy": self.name,
            "market": self.setting,
            "notes": self.notes,
            "importance": self.importance.to_dicts(),
            "episodes": self.episodes().to_dicts(),
        }

    @property
    def title(self) -> str:
        episodes = self.trace["episode"].n_unique()
        return f"{len(self.trace):,} decisions in {episodes:,} episode(s) {self.setting}"

    def ranking(self) -> Table:
        """The inputs that changed some decision, in words."""
        table = []
        for name, share, error, ticks in self.importance.filter(pl.col("changed") > 0).rows():
            percent = f"{100 * share:.2f}" + ("" if error is None else f" ± {100 * error:.2f}")
            table.append(
                {"input": name, "decisions changed (%)": percent, "ticks moved": f"{ticks:.3f}"}
            )
        return table

    def footnote(self) -> str:
        """What the ranking leaves out."""
        sentences = []
        if len(idle := self.importance.filter(pl.col("changed") == 0)["input"]):
            sentences.append(f"No decision changed with: {', '.join(idle)}.")
        if "memory" in self.importance["input"]:
            sentences.append(
                "Only an input's present value is changed, so what its past does counts as memory."
            )
        return " ".join(sentences)
