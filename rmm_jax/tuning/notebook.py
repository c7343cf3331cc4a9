"""A tuning's result as its user holds it: it shows its verdict, and writes its report."""

from pathlib import Path

from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import as_text
from rmm_jax.tuning.findings import TuningResult


class Tuning(TuningResult):
    def write_report(self, out: str | Path) -> Path:
        """Writes the page, the summary as JSON, and the trials as CSV. Gives the page's path."""
        from rmm_jax.tuning.report import write_report  # Matplotlib is slow to load

        return write_report(self, Path(out))

    def __repr__(self) -> str:
        return f"{as_text(*self.table())}\n{self.verdict}"

    def _repr_html_(self) -> str:
        return page.table(*self.table()) + page.paragraph(self.verdict)
