"""What a summary needs of the fills and orders: how often each value of a few columns is there.

That is a twentieth of the rows' size, so a long backtest can do without them.
"""

import numpy as np

Columns = dict[str, np.ndarray]
_COUNTED = ("taken", "price", "filled", "seconds", "ahead_when_placed", "ahead_when_filled")


def counts_of(fills: Columns, orders: Columns) -> Columns:
    """One table, which may be joined to others. Unknown values are left out."""
    columns = orders | {"filled": orders["filled"] > 0, "taken": fills["taken"]}
    columns["price"] = fills["price"]
    values, counts = [], []
    for name in _COUNTED:
        known = columns[name][~np.isnan(columns[name])].astype(float)
        distinct, how_often = np.unique(known, return_counts=True)
        values.append(distinct)
        counts.append(how_often)
    return {
        "column": np.repeat(np.arange(len(_COUNTED), dtype=np.int8), list(map(len, values))),
        "value": np.concatenate(values),
        "count": np.concatenate(counts).astype(np.int32),
    }


class Counted:
    """One column of such a table."""

    def __init__(self, table: Columns, name: str) -> None:
        rows = table["column"] == _COUNTED.index(name)
        self._values, self._counts = table["value"][rows], table["count"][rows]
        self.count = int(self._counts.sum())
        self.sum = float((self._values * self._counts).sum())

    def median(self) -> float:
        order = np.argsort(self._values)
        middle = [(self.count - 1) // 2, self.count // 2]
        places = np.searchsorted(np.cumsum(self._counts[order]), middle, side="right")
        return float(self._values[order[places]].mean())
