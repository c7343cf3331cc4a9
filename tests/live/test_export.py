"""`rmm export`. Each export checks its graph against JAX on drawn books, or fails."""

import json
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np
import onnx
import onnxruntime
import pytest
from conftest import DATA

import rmm_jax as rmm
from rmm_jax.live import Quoter, steps, translation
from rmm_jax.live.exported import Exported, SplitSession

BOOK = {"bid_prices", "bid_sizes", "ask_prices", "ask_sizes"}
ORDERS = {f"{side}_order_{part}" for side in ("bid", "ask") for part in ("prices", "sizes")}
QUEUES = {"bid_order_ahead", "ask_order_ahead"}
HOLDING = {"position", "lot"}
BELIEF = {"trades", "state_belief_mass", "state_belief_age"}


def by_offsets(function):
    return rmm.offset_policy(lambda view, key: (function(view),) * 2, rmm.Sensor(exact=True))


@pytest.mark.parametrize(
    ("name", "reads"),
    [
        ("glft:0.1", BOOK | ORDERS | HOLDING),
        (DATA / "v1" / "finished", BOOK | ORDERS | HOLDING | QUEUES | BELIEF),
    ],
    ids=["a rule", "a stored network"],
)
def test_a_port_needs_only_the_two_files(name, reads, rmm, tmp_path):
    status, out, _ = rmm("export", name, "--out", tmp_path)
    assert status == 0 and "a decision every 1 s" in out and "4,096 drawn books" in out
    model = onnx.load(tmp_path / "policy.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert [opset.domain for opset in model.opset_import] == [""]

    about = json.loads((tmp_path / "policy.json").read_text())
    assert set(about["inputs"]) == reads
    session, state = onnxruntime.InferenceSession(tmp_path / "policy.onnx"), about["initial"]
    assert len(about["cases"]) == 4
    for case in about["cases"]:
        inputs = {}
        for port, described in about["inputs"].items():
            inputs[port] = np.array((case["inputs"] | state)[port], described["dtype"])
            assert described["shape"] in (list(inputs[port].shape), ["trades"])
        outputs = session.run(list(about["outputs"]), inputs)
        outputs = dict(zip(about["outputs"], outputs, strict=True))
        for port, described in about["outputs"].items():
            assert list(outputs[port].shape) == described["shape"]
            assert outputs[port].dtype == described["dtype"]
            assert np.allclose(outputs[port], case["outputs"][port], 1e-6, 1e-4)
        state = {port: outputs[f"next_{port}"] for port in state}


@pytest.mark.core
@pytest.mark.parametrize("stored", ["v3/export", "v4/export", "v4/split_export"])
def test_the_stored_exports_give_their_worked_cases(stored):
    exported = Exported(DATA / stored)
    exported.check_cases()
    exported.about["cases"][1]["outputs"]["bids"][0] += 1
    with pytest.raises(rmm.InputError, match="worked case 2"):
        exported.check_cases()


def test_the_quoters_copy_may_be_missing_but_not_damaged(tmp_path):
    folder = shutil.copytree(DATA / "v4" / "split_export", tmp_path / "export")
    assert isinstance(Exported(folder).run.__self__, SplitSession)
    with (folder / "quoter.onnx").open("ab") as file:
        file.write(b"\0")
    with pytest.raises(rmm.InputError, match=r"quoter\.onnx is damaged"):
        Exported(folder)
    (folder / "quoter.onnx").unlink()
    Exported(folder).check_cases()


@pytest.mark.parametrize(
    "step", [["Constant", "exit()"], ["Entry", 0, "exit()"], ["Neg", "exit()"], ["exit()", 0]]
)
def test_stored_steps_cannot_hold_code(step):
    answers = [(np.zeros((), np.int32), [1])]
    with pytest.raises((ValueError, TypeError, KeyError)):
        steps.as_function([["Input", "x"], step], [], print, {}, answers)({"x": 1})


def at_the_edges(view):
    """One hard operation for each spread, each of which ONNX leaves undefined or does otherwise."""
    room = view.spread - 1
    behind = jnp.stack([side.depths[1] / side.depths[1:].sum() for side in (view.bid, view.ask)])
    by_spread = {
        1: jnp.clip((4 / room).astype(int), 0, 5) + jnp.where(room > 0, 4 // room, 5),
        2: jnp.round(3 * behind.max()),
        4: view.spread // 1.5,
    }
    beyond = jnp.array([0, 0, 0, 1, 1]).at[view.spread].get(mode="fill", fill_value=9)
    return jnp.select([view.spread == n for n in by_spread], list(by_spread.values()), beyond)


def test_infinity_zero_divisors_and_indices_out_of_range_give_jaxs_prices(tmp_path):
    rmm.export_policy(by_offsets(at_the_edges), tmp_path)
    for ask, wanted in {101: 90, 102: None, 103: 99, 104: 98, 110: 91}.items():
        quoter = Quoter(tmp_path, tick_size=1, lot_size=100, guards=None)
        quoter.on_book(0, [(100, 300), (99, 300)], [(ask, 200)])
        bids = [order.price for order in quoter.decide(0) if order.side == "buy"]
        assert bids == ([wanted] if wanted else [])
        assert ("NaN" in quoter.halted) == (wanted is None)


@pytest.mark.parametrize(
    "on_rare_books",
    [
        lambda view: jnp.sign(jnp.where(view.book.bid_sizes[1] == 0, -view.spread, 0)),
        lambda view: jnp.sign(jnp.where(view.book.ask_prices[0] < 0, -1.5, 0)),
        lambda view: jnp.sign(jnp.where(view.book.ask_sizes[0] > 2**30, -view.spread, 0)),
    ],
    ids=["one level", "a negative price", "a huge size"],
)
def test_a_wrong_translation_is_caught_though_few_books_show_it(
    on_rare_books, monkeypatch, tmp_path
):
    def size_of_sign(graph, x):
        return graph.node("Abs", graph.node("Sign", x))

    monkeypatch.setitem(translation.RULES, "sign", size_of_sign)
    with pytest.raises(rmm.InputError, match=r"a lot of \d+, the graph gives bids = .* and JAX"):
        rmm.export_policy(by_offsets(on_rare_books), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_last_digit_is_counted_and_forgiven_unless_it_often_decides(
    monkeypatch, tmp_path, caplog
):
    def a_digit_low(graph, x, **_):
        return graph.node("Mul", graph.node("Sqrt", x), np.float32(1 - 1e-7))

    def root(shift):  # which is whole at a spread of 4 for no shift, and of 35 for 365
        return by_offsets(lambda view: jnp.floor(jnp.sqrt(jnp.clip(view.spread, 2, 40) + shift)))

    monkeypatch.setitem(translation.RULES, "sqrt", a_digit_low)
    rmm.export_policy(root(365), tmp_path)
    checked = json.loads((tmp_path / "policy.json").read_text())["checked"]
    assert 10 < checked["tipped_by_rounding"] < 62 and "last digit decides" in caplog.text
    with pytest.raises(rmm.InputError, match="last digit decides"):
        rmm.export_policy(root(0), tmp_path)


def test_a_nan_that_a_cast_hides_is_warned_of_and_never_quoted_on(tmp_path, caplog):
    rmm.export_policy(by_offsets(lambda view: (0 / (view.spread - 1)).astype(int)), tmp_path)
    assert "turns a NaN into a whole number" in caplog.text
    quoter = Quoter(tmp_path, tick_size=1, lot_size=100)
    quoter.on_book(0, [(100, 300)], [(101, 200)])
    assert quoter.decide(0) == [] and "NaN" in quoter.halted


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda view, key: (jax.lax.lgamma(view.position + 9).astype(int), 0), "operation lgamma"),
        (lambda view, key: (jax.random.randint(key, (), 0, 2), jnp.int32(0)), "random"),
        (lambda view, key: ((key[0] % 2).astype(int), 0), "random"),
    ],
)
def test_what_cannot_be_exported_is_named(function, cause, tmp_path):
    with pytest.raises(rmm.InputError, match=cause):
        rmm.export_policy(rmm.offset_policy(function, rmm.Sensor(exact=True)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


class Counter(rmm.Observer):
    def start(self):
        return 0  # which becomes a float

    def after_event(self, total, record):
        return total + 0.5 * self.amount(record)

    def show(self, total):
        return {"total": total}


class OfEvents(Counter):
    def amount(self, record):
        return record.event


class OfTradesThatFill(Counter):
    def amount(self, record):
        return (record.fill != 0) * record.trade_size


@pytest.mark.parametrize("observer", [OfEvents, OfTradesThatFill])
def test_an_observer_that_a_feed_cannot_serve_is_refused(observer, tmp_path):
    sensor = rmm.Sensor(observers=(observer(),))
    policy = rmm.offset_policy(lambda view, key: (view.total > 3, 0), sensor)
    with pytest.raises(rmm.InputError, match=f"{observer.__name__}.after_event counts"):
        rmm.export_policy(policy, tmp_path)


def test_without_onnx_one_line_says_how_to_install_it(refusal, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert '".[onnx]"' in refusal("export", "at-best", "--out", tmp_path)
