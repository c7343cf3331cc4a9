"""A stored policy's settings mean what they did in training."""

import json
from dataclasses import replace

import pytest
from conftest import ROOT

from rmm_jax import load_config
from rmm_jax.config.legacy import unset_in
from rmm_jax.maker.account import Fees
from rmm_jax.policies.record import from_document, read_record, to_document, write_record

SHIPPED = ROOT / "rmm_jax" / "shipped" / "default" / "A"
FEES = {"maker.fee": 0.1, "maker.fee_bps": 2}


@pytest.mark.parametrize("more", [{}, {"maker.taker_fee": 0, "maker.lot_size": 100}])
def test_what_was_unset_stays_so_and_what_was_set_too(more, tmp_path):
    config = load_config("default", FEES | more)
    write_record(tmp_path, replace(read_record(SHIPPED), config=config))
    stored = read_record(tmp_path).config
    assert unset_in(stored) == unset_in(config)
    assert Fees.of(stored.maker).taker_fee == (0 if more else 0.1)


def test_an_older_record_charges_a_taker_the_makers_fee():
    config = load_config("default", FEES)
    document = json.loads(json.dumps(to_document(replace(read_record(SHIPPED), config=config))))
    del document["unset"]
    assert Fees.of(from_document(document, SHIPPED).config.maker) == Fees.of(config.maker)
