"""LOBSTER files written by the simulator, whose true rates are known."""

from pathlib import Path

import numpy as np
import polars as pl

from rmm_jax.calibration.bare import record
from rmm_jax.calibration.rates import OPEN
from rmm_jax.config.schema import Config
from rmm_jax.support.files import write_atomically

_LOT, _FIRST_PRICE = 100, 10_000  # shares, ticks
_TYPE_OF_KIND = np.array([1, 4, 3])


def write_lobster(config: Config, flow: str, events: int, folder: Path, seed: int = 0) -> None:
    """One day of `events` messages, from the open, with one level of the book."""
    trace = record(config, flow, 1, events, seed)
    time = OPEN + np.cumsum(trace.wait[0], dtype=float)
    real = trace.change[0] != 0

    def price(ticks: np.ndarray) -> np.ndarray:
        return (ticks[0].astype(np.int64) + _FIRST_PRICE) * round(config.market.tick_size * 1e4)

    sizes = _LOT * trace.depths[0].astype(int)
    direction = np.where(trace.on_bid[0], 1, -1)
    tables = {
        "message": [
            time,
            _TYPE_OF_KIND[trace.kind[0]],
            np.arange(events),
            np.full(events, _LOT),
            price(trace.price),
            direction,
        ],
        "orderbook": [price(trace.ask), sizes[:, 1], price(trace.bid), sizes[:, 0]],
    }
    for role, columns in tables.items():
        text = pl.DataFrame([column[real] for column in columns]).write_csv(
            include_header=False, float_precision=6
        )
        write_atomically(folder / f"SIM_2026-01-02_34200000_57600000_{role}_1.csv", text)
