"""Checkpoints of earlier format versions, brought up to today's."""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.data.tape import ASK, BID
from rmm_jax.maker.belief import new_belief
from rmm_jax.maker.recent import Recent
from rmm_jax.maker.sensor import belief_of
from rmm_jax.markets.interface import FAR
from rmm_jax.support.wide import from_host

Arrays = dict[str, np.ndarray]
_ENV = "actors-env-"
_MOVED_IN_2 = {"book-|clocks-|scenario-|regime-": r"market-\g<0>"}
_MOVED_IN_3 = {
    "belief-": r"sensed-\g<0>",
    "tracker-": "sensed-recent-",
    "twice_mid$|penalties$": r"tally-\g<0>",
    "marked$": "tally-amendments-markout",
}
_MOVED_IN_4 = {
    "tally-amendments-relief$": r"\g<0>-charged",
    "tally-own": "tally-memory",
    "account-|tally-|sensed-|interval-|in_flight-|waiting$|decisions$|misquoted$": r"maker-\g<0>",
}
_TAKEN_PRICES = 8


def record_of_version_1(notes: dict[str, Any], stage: str) -> dict[str, Any]:
    """Version 1 kept no record, but one table of the settings and four facts about the run."""
    settings = dict(notes["identity"])
    run = {
        "seed": settings.pop("seed"),
        "init": settings.pop("--init"),
        "devices": settings.pop("devices"),
        "parts": settings.pop("own"),
        "stage": stage,
        "steps": notes["step"],
    }
    unrecorded = {"features": [], "command": "", "version": "", "backend": ""}
    return {"format_version": 1, "config": settings, **run, **unrecorded}


def read_version_1(folder: Path) -> dict[str, np.ndarray]:
    """Orbax's format. It takes brackets in a path for a pattern, so it reads a copy elsewhere."""
    import orbax.checkpoint as ocp

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"process{me}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    reader = ocp.Checkpointer(handler, multiprocessing_options=alone)
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(folder, Path(scratch) / "state")
        if not (copy / "manifest.ocdbt").exists():  # written under such a path, and never merged
            shutil.copytree(next(copy.glob("ocdbt.process_*")), copy, dirs_exist_ok=True)
        names = reader.metadata(copy).item_metadata.tree
        as_numpy = dict.fromkeys(names, ocp.RestoreArgs(restore_type=np.ndarray))
        arrays = reader.restore(copy, restore_args=as_numpy)
    return _moved(arrays, _MOVED_IN_2)


def from_version_2(arrays: Arrays) -> Arrays:
    """Gives every array that some run may need. A run takes only its own."""
    arrays = _moved(arrays, _MOVED_IN_3)
    env = {name.removeprefix(_ENV): arrays[name] for name in arrays if name.startswith(_ENV)}
    inventory, twice_mid = env["account-inventory"], env["tally-twice_mid"]
    zeros = np.zeros_like(inventory)
    new = {"misquoted": zeros, "tally-amendments-relief": np.ones(inventory.shape)}
    if "sensed-recent-since" in env:
        columns = zip(Recent._fields, env["sensed-recent-since"].T, strict=True)
        new |= {f"sensed-recent-since-{name}": column for name, column in columns}
    # The cash had wrapped round in 32 bits, but the position's worth had not.
    worth = 2 * env["account-cash"] + inventory * twice_mid
    sums = {name: env[f"account-{name}"] for name in ("fills", "twice_edge", "abs_inventory")}
    sums["cash"] = (worth - inventory.astype(np.int64) * twice_mid) // 2
    # No run of that time took liquidity, or paid a fee on value.
    sums |= {"value": zeros, "taken": zeros, "taken_value": zeros}
    new["account-taken"] = zeros
    for name, total in sums.items():
        wide = from_host(total.astype(np.int64))
        new[f"account-{name}-high"] = wide.high
        new[f"account-{name}-low"] = wide.low
    return arrays | {_ENV + name: value for name, value in new.items()}


def from_version_3(arrays: Arrays, config: Config) -> Arrays:
    """Gives every array that some run may need, as `from_version_2` does."""
    arrays = _moved(arrays, _MOVED_IN_4)
    zeros = np.zeros_like(arrays[_ENV + "events"])

    # Networks do not take, and their orders are of one lot.
    new = dict.fromkeys(
        ("market-taken_row", "maker-in_flight-take", "maker-in_flight-limit"), zeros
    )
    for side in (BID, ASK):
        for name in ("heights", "shares"):
            new[f"market-taken-{side}-{name}"] = np.zeros((*zeros.shape, _TAKEN_PRICES), np.int32)
    bids, asks = arrays[_ENV + "maker-in_flight-bid"], arrays[_ENV + "maker-in_flight-ask"]
    new["maker-in_flight-bid_size"] = np.where(bids > -FAR, config.lot, 0)
    new["maker-in_flight-ask_size"] = np.where(asks < FAR, config.lot, 0)

    # No feature of that time read the entry price, and a reward that had no belief begins one now.
    new["maker-account-entry_price"] = new["maker-account-entry_rest"] = zeros
    for name, prior in new_belief(belief_of(config.belief))._asdict().items():
        new[f"maker-tally-amendments-relief-belief-{name}"] = np.tile(prior, (zeros.size, 1))
    return arrays | {_ENV + name: value for name, value in new.items()}


def _moved(arrays: Arrays, moves: dict[str, str]) -> Arrays:
    """`moves` are patterns for fields of the episode's state, and what each has become."""
    for pattern, field in moves.items():
        old_field = re.compile(f"(?<=^{_ENV})(?:{pattern})")
        arrays = {old_field.sub(field, name): array for name, array in arrays.items()}
    return arrays
