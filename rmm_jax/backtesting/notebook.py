"""A backtest's result as its user holds it: it shows as a small table, and writes its report."""

from pathlib import Path

from rmm_jax.backtesting.portfolio import PortfolioResult
from rmm_jax.backtesting.result import BacktestResult
from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import Table, as_text, backtest_table, instrument_table, sum_table
from rmm_jax.support.progress import Progress, silent


class Backtest(BacktestResult):
    def write_report(self, out: str | Path, progress: Progress = silent) -> Path:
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


class Portfolio(PortfolioResult):
    """`instruments` has each one's own `Backtest`, by name."""

    def write_report(self, out: str | Path, progress: Progress = silent) -> Path:
        """Writes the sum's page, each instrument's, and the CSV files. Gives the first's path."""
        from rmm_jax.backtesting.portfolio_report import write_report

        return write_report(self, Path(out), progress)

    def __repr__(self) -> str:
        return "\n\n".join(as_text(*table) for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(page.table(*table) for table in self._tables())

    def _tables(self) -> list[tuple[str, Table]]:
        policies = [self.policy_summary(name) for name in self.policies]
        title = f"The sum, in one currency: {self.episode_count:,} episodes{self.informed}"
        return [("Each instrument", instrument_table(policies)), (title, sum_table(policies))]
