"""A table of quotes may hold several books, row by row, and must not be read as one."""

import numpy as np
import polars as pl

from rmm_jax.data.plan.roles import Sampled
from rmm_jax.support.errors import InputError


def refuse_interleaved_books(sampled: Sampled, roles: dict[str, str], best_bid: str) -> None:
    """Rows may take turns among levels, or among instruments that a strange column names."""
    source = sampled.table.source
    if "level" in roles and sampled.rows[roles["level"]].n_unique() > 1:
        raise InputError(
            f"{source} has a row for each {roles['level'].strip()}; keep the best alone, "
            "or give each level its columns. If they are no levels, give --columns level="
        )
    if "symbol" in roles or "symbol" in sampled.found.named or sampled.is_list(best_bid):
        return
    known = {
        *roles.values(),
        *(name for names in sampled.found.book.values() for name in names),
    }
    for name in sampled.rows.columns:
        if name not in known and _parts_the_prices(sampled.rows[name], sampled.numbers(best_bid)):
            raise InputError(
                f"{source}: the prices jump to and fro with {name.strip()!r}, so it may "
                f"name instruments; choose with --columns symbol={name.strip()} and --symbol, "
                "or give --columns symbol="
            )


def _parts_the_prices(labels: pl.Series, prices: np.ndarray) -> bool:
    """Whether prices move far more as the label changes, which is often, than under one label."""
    if labels.dtype.is_nested() or not 1 < labels.n_unique() <= len(labels) // 10:
        return False
    rows = pl.DataFrame({"label": labels, "price": prices}).filter(pl.col("price") > 0).drop_nans()
    move = pl.col("price").diff().abs()
    across = rows.select(move.filter(pl.col("label") != pl.col("label").shift()))[
        "price"
    ].to_numpy()
    within = rows.select(move.over("label"))["price"].to_numpy()
    within = within[within > 0]
    if len(across) < 10 or not len(within):
        return False
    return bool(np.median(across) > 4 * np.median(within))
