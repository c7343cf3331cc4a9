"""Where should a maker train? Policies from each market, judged on a stock's held-out hours.

Usage: python benchmarks/stock_study.py STOCK.toml [STOCK.toml ...] --out DIR

Each configuration comes from `rmm calibrate market`, and whatever follows its hours is held out.
Finished runs are reused. It writes frontier.csv and frontier.png.
"""

import argparse
from pathlib import Path

import numpy as np

import rmm_jax as rmm
from rmm_jax.calibration.earnings import Earnings, fixed_policies
from rmm_jax.calibration.moves import joined
from rmm_jax.calibration.regimes import fit_regimes
from rmm_jax.calibration.split import read_split
from rmm_jax.cli.output import print_table, progress, start_logging
from rmm_jax.evaluation.tables import to_its_error
from rmm_jax.support.files import write_csv
from rmm_jax.support.plotting import BLUE, GREEN, GREY, ORANGE, PINK, new_figure, save_figure

SEEDS = (0, 1, 2)
FITTED, TAPE, SANTA_FE = "trained in the fitted market", "on the tape", "in the Santa Fe book"
COLOURS = {FITTED: BLUE, TAPE: GREEN, SANTA_FE: ORANGE, "fixed offsets": GREY, "GLFT": PINK}


def variants(split, spread):
    """(family, name, settings, seeds)"""
    regimes, rebate = fit_regimes(split.summary.signs), round(spread / 10, 1)
    simple = {
        "A.flows": f"regime:{regimes['tau']:.3g}",
        "regimes.width": round(regimes["omega"], 3),
    }
    yield FITTED, "fitted", {}, SEEDS
    for ticks in (-rebate, rebate):
        yield FITTED, f"fitted, rebate {ticks:g}", {"reward.rebate": ticks}, SEEDS[:1]
    yield TAPE, "recorded", {"market.kind": "recorded"}, SEEDS
    yield SANTA_FE, "santa-fe", {"market.kind": "santa-fe"} | simple, SEEDS


def study(path, out):
    config = rmm.load_config(path)
    market, lot = config.market, config.maker.lot_size
    symbol = market.symbol or None
    split = read_split(market.tape, config, symbol, (*market.hours, None), progress)
    spread = joined(split.fitted).mean_spread
    groups = {}
    for family, name, settings, seeds in variants(split, spread):
        variant = rmm.load_config(path, settings)
        folder = out / path.stem / name.replace(", rebate ", "")
        groups[family, name] = [
            rmm.train(variant, "A", folder / str(seed), seed=seed, resume=True, progress=progress)[
                "A"
            ]
            for seed in seeds
        ]
    for name in fixed_policies(spread):
        groups["GLFT" if "glft" in name else "fixed offsets", name] = [name]

    for (family, name), policies in groups.items():
        result = rmm.backtest(market.tape, policies, config, start=split.end, symbol=symbol)
        episodes = [ledger.episodes for ledger in result.ledgers.values()]
        pnl = np.array([table["pnl"] for table in episodes]) / (market.tick_size * lot)
        lots = np.array([table["shares_traded"] for table in episodes]) / lot
        by_seed = pnl.sum(axis=1) / np.maximum(lots.sum(axis=1), 1e-9)
        yield {
            "stock": path.stem.upper(),
            "family": family,
            "policy": name,
            **Earnings.of(pnl.mean(axis=0), lots.mean(axis=0))._asdict(),
            "by_seed": ", ".join(f"{value:.1f}" for value in by_seed) if len(policies) > 1 else "",
        }


def draw(rows, path):
    stocks = list(dict.fromkeys(row["stock"] for row in rows))
    figure, panels = new_figure(len(stocks), height=3.8)
    for axes, stock in zip(panels, stocks, strict=True):
        of_stock = [row for row in rows if row["stock"] == stock]
        usual = next(row["lots"] for row in of_stock if row["policy"] == "at-best")
        for family, colour in COLOURS.items():
            points = sorted(
                (row["lots"] / usual, row["pnl_a_lot"], row["pnl_a_lot_se"])
                for row in of_stock
                if row["family"] == family and row["lots"] >= usual / 20
            )
            if points:
                look = {"color": colour, "label": family, "markersize": 4, "elinewidth": 0.6}
                axes.errorbar(*np.transpose(points), fmt="o-", **look)
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.set(title=stock, xlabel="volume, as a share of at-best's", xlim=(0, None))
        axes.set(ylabel="PnL for each lot ± s.e. (ticks)")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    save_figure(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/stocks"))
    arguments = parser.parse_args()
    start_logging()
    rows = [row for path in arguments.configs for row in study(path, arguments.out)]
    write_csv(arguments.out / "frontier.csv", rows)
    draw(rows, arguments.out / "frontier.png")
    table = [
        {
            **{name: row[name] for name in ("stock", "policy")},
            "lots": f"{row['lots']:.1f}",
            "ticks a lot": to_its_error(row["pnl_a_lot"] or 0, row["pnl_a_lot_se"]),
            "by seed": row["by_seed"],
        }
        for row in rows
    ]
    print_table("On the held-out hours, in five minutes", table)


if __name__ == "__main__":
    main()
