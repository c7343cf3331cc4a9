"""The shapes of a recorded market, each of which is a compiled program."""

import jax
import numpy as np
import plain_tape as plain
from conftest import ROOT

import rmm_jax as rmm
from rmm_jax.backtesting.recording import Recording, start_reading
from rmm_jax.markets.build import contents
from rmm_jax.markets.interface import Scenario

EXAMPLE = ROOT / "examples" / "tape"


def shapes(paths, **hours):
    return jax.tree.map(np.shape, rmm.read_recording(paths, **hours).params().market)


def test_small_tapes_share_one_shape(tmp_path):
    tiny = plain.write_lobster(plain.random_flow(0, 30), tmp_path, levels=3)
    assert shapes(tiny, start="10:00", episode_seconds=8) == shapes(EXAMPLE)


def test_many_short_windows_are_not_padded_to_long_ones():
    assert shapes(EXAMPLE, episode_seconds=2).moments.end == (8192, 2)


def test_a_tape_has_the_digest_that_stored_training_runs_hold():
    config = rmm.load_config("default", {"market.kind": "recorded", "market.tape": str(EXAMPLE)})
    assert contents(config) == "fcef20cede0b54f8"


def test_episodes_that_take_share_one_copy_of_the_tape():
    market = jax.device_put(rmm.read_recording(EXAMPLE).params().market)
    key, lanes = (np.uint32(0), np.uint32(0)), 64

    def take(market, window):
        state = market.start(key, Scenario(window, key))
        return market.take(state, key, window, window, window > 3)

    together = rmm.jit(jax.vmap(take, (None, 0))).lower(market, np.arange(lanes, dtype=np.int32))
    assert together.compile().memory_analysis().temp_size_in_bytes < market.sizes.nbytes


def test_days_of_several_pieces_share_one_shape_and_their_books_are_not_copied(monkeypatch):
    monkeypatch.setattr("rmm_jax.markets.recorded.windows._PIECE_CELLS", 2**14)
    monkeypatch.setattr("rmm_jax.markets.recorded.padding._FEW_EVENTS", ())
    reading = start_reading(EXAMPLE, None, {"episode_seconds": 20})
    parts = [piece for day in reading.days() for piece in reading.pieces(day)]
    assert len({piece.rows.bit_length() for piece in parts}) > 1
    markets = [Recording([piece], reading.config).params().market for piece in parts]
    assert len({str(jax.tree.map(np.shape, market)) for market in markets}) == 1
    assert markets[0].heights.unsafe_buffer_pointer() == parts[0].heights.ctypes.data
