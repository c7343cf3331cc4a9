"""A backtest's result as its user holds it: it shows as a small table, and writes its report."""

from pathlib import Path

from rmm_jax.backtesting.result import BacktestResult
from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import Table, as_text, backtest_table


class Backtest(BacktestResult):
    def write_report(self, out: str | Path) -> Path:
        """Writes the page, and the episodes, fills and orders as CSV. Gives the page's path."""
        from rmm_jax.backtesting.report import write_report  # Matplotlib is slow to load

        return write_report(self, Path(out))

    def __repr__(self) -> str:
        return as_text(*self._table())

    def _repr_html_(self) -> str:
        return page.table(*self._table())

    def _table(self) -> tuple[str, Table]:
        rows = backtest_table([self.policy_summary(name) for name in self.ledgers])
        return f"{self.episode_count:,} episodes on {len(self.days):,} day(s){self.informed}", rows
