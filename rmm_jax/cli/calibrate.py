"""`rmm calibrate glft` and `rmm calibrate lobster`."""

import argparse
from typing import Any

from rmm_jax.calibration.fit_figure import model_fit
from rmm_jax.calibration.glft import calibrate_glft
from rmm_jax.calibration.rates import summarise
from rmm_jax.calibration.regimes import FEWEST_SIGNS, fit_regimes
from rmm_jax.calibration.stock import rounded, stock_settings
from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import save_config, with_settings
from rmm_jax.config.schema import MAX_SEED
from rmm_jax.data.days import in_units
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import require_writable_file, staged
from rmm_jax.support.plotting import save_figure

_GLFT = {"A": "fills a second", "kappa": "per tick", "sigma": "ticks per root second"}
_RATES = {
    "limit_rate": "λ: lots a second at each level",
    "market_rate": "μ: lots a second on each side",
    "cancel_rate": "θ: per second",
    "lot_size": "shares",
    "spread": "ticks",
}


def run_glft(arguments: argparse.Namespace) -> None:
    require_whole("the seed", arguments.seed, 0, MAX_SEED)
    if arguments.config.market.kind != "santa-fe":
        raise InputError("GLFT is calibrated in the Santa Fe book: add --market.kind santa-fe")
    if arguments.out is not None:
        require_writable_file(arguments.out)
    values = calibrate_glft(arguments.config, arguments.seed, progress=progress).values()
    if arguments.out is not None:
        fitted = {f"glft.{name}": rounded(values[name]) for name in _GLFT}
        save_config(arguments.out, with_settings(arguments.config, fitted))
    if arguments.json:
        print_json(values)
    else:
        print_table("GLFT's coefficients", _estimates(values, _GLFT))


def run_stock(arguments: argparse.Namespace) -> None:
    base, out = with_settings(arguments.config, {"market.kind": "santa-fe"}), arguments.out
    if out is not None:
        require_writable_file(out)
    tape = summarise(arguments.paths, arguments.trim_minutes, base, progress, arguments.symbol)
    base = in_units(base, tape.units, pinned=tape.by_level)
    estimates = tape.estimates()
    regimes = None if tape.rounded else fit_regimes(tape.signs)
    sizes = {"days": len(tape.days), "messages": tape.messages, "market_orders": len(tape.signs)}
    document: dict[str, Any] = {**estimates, **sizes, "regimes": regimes}
    if out is not None:
        settings = stock_settings(base, estimates, regimes, progress)
        config = with_settings(base, settings | {"market.seen": tape.spans})
        document["fit"], figure = model_fit(tape, config, estimates["lot_size"])
        document |= {"config": str(out), "figure": str(out.with_suffix(".fit.png"))}
        with staged(out.parent) as stage:
            save_config(stage / out.name, config, out.parent)
            save_figure(figure, stage / out.with_suffix(".fit.png").name)
    if arguments.json:
        print_json(document)
    else:
        _describe(document)


def _describe(document: Any) -> None:
    title = "{messages:,} messages over {days} day(s); {seconds:,.1f} seconds kept"
    print_table(title.format(**document), _estimates(document, _RATES))
    if document["regimes"] is None:
        print_text(
            f"Regimes need {FEWEST_SIGNS} market orders with exact times; the files have "
            f"{document['market_orders']} in all."
        )
    else:
        print_text(
            "Regimes: τ = {tau:.3g} market orders, ω = {omega:.3f}, from {fitted_signs:,} signs.\n"
            "On {held_out_signs:,} later signs they gain {gain:.4f} ± {gain_se:.4f} nats a sign "
            "over no regimes.\n".format(**document["regimes"])
        )
    if "fit" in document:
        rows = [
            row | {"data": f"{row['data']:.3g}", "model": f"{row['model']:.3g}"}
            for row in document["fit"]
        ]
        print_table("The simulator beside the data", rows)
        print_text("Wrote {config} and {figure}".format(**document))


def _estimates(values: dict[str, float], units: dict[str, str]) -> list[dict[str, str]]:
    return [
        {
            "": name,
            "estimate": f"{values[name]:.5g}",
            "standard error": f"{values[name + '_se']:.2g}",
            "unit": unit,
        }
        for name, unit in units.items()
    ]
