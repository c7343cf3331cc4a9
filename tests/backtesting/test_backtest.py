"""The recorded market's rules, on drawn, random and real tapes, and the command around them."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import plain_tape as plain
import pytest
from conftest import CENTS, ROOT, SHARED, needs_samples
from plain_tape import ASK, BID, SECOND, TEN, Flow, PlainMaker, random_flow

import rmm_jax as rmm
from rmm_jax.adapters.gymnasium import MarketMakingEnv
from rmm_jax.adapters.gymnax import MarketMaking
from rmm_jax.backtesting import replay
from rmm_jax.data.days import read_days
from rmm_jax.data.tape import Kind
from rmm_jax.evaluation.statistics import effective_count
from rmm_jax.support import jax_0_10
from rmm_jax.support.files import read_csv

TERMS = {"maker.delay_seconds": 0.1, "maker.max_inventory": 2}
CONFIG = rmm.load_config("default", TERMS)
MINUTE = {"start": "10:00", "end": "10:01", "episode_seconds": 20}
BACKTEST = ("evaluate", "backtest")


def opening():
    """Order 1 bids 1000 for 60 shares, and order 3 asks 1004."""
    flow = Flow()
    for side, price in ((BID, 1000), (BID, 998), (ASK, 1004), (ASK, 1006)):
        flow.add(-1, side, price, 60)
    return flow


def fills(path, policy="offset:0,withdraw", config=CONFIG, **options):
    """Signed shares and the price of each fill, in the second after 10:00."""
    window = {"start": "10:00", "end": "10:00:01", "episode_seconds": 1}
    result = rmm.backtest(path, policy, config, **window, **options)
    return [(row["shares"], round(100 * row["price"])) for row in result.fill_rows()], result


def drawn(flow, folder, *policy, levels=2, **options):
    flow.other(2, "cross")
    return fills(plain.write_lobster(flow, folder, levels), *policy, **options)


CASES = {
    "the queue trades first": (lambda f: f.take(0.5, "execute", 1), []),
    "a later order's execution passes us": (
        lambda f: f.take(0.6, "execute", f.add(0.5, BID, 1000, 30)),
        [(30, 1000)],
    ),
    "an order at our arrival is ahead": (
        lambda f: f.take(0.6, "execute", f.add(0.1, BID, 1000, 30)),
        [],
    ),
    "a nanosecond later it is behind": (
        lambda f: f.take(0.6, "execute", f.add(0.1 + 1e-9, BID, 1000, 30)),
        [(30, 1000)],
    ),
    "a trade behind us": (
        lambda f: (f.take(0.4, "cancel", 1), f.take(0.5, "execute", 2)),
        [(60, 1000)],
    ),
    "a hidden trade ignores the queue": (
        lambda f: f.other(0.5, "hidden", 999.5, 500),
        [(100, 1000)],
    ),
    "a hidden trade at a better price": (lambda f: f.other(0.5, "hidden", 1000.5, 10), []),
    "before our order arrives": (lambda f: f.other(0.05, "hidden", 999, 10), []),
    "at the window's very end": (lambda f: f.other(1, "hidden", 999, 10), [(10, 1000)]),
    "just after it": (lambda f: f.other(1 + 1e-9, "hidden", 999, 10), []),
    "an ask at our price": (
        lambda f: (f.take(0.4, "cancel", 1), f.add(0.5, ASK, 1000, 7)),
        [(7, 1000)],
    ),
    "a halt cancels our order": (
        lambda f: (f.other(0.3, "halt"), f.other(0.4, "resume"), f.other(0.5, "hidden", 999, 10)),
        [],
    ),
    "no hidden fill with an empty side": (
        lambda f: (
            f.take(0.3, "cancel", 3),
            f.take(0.3, "cancel", 4),
            f.other(0.5, "hidden", 999, 9),
        ),
        [],
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.core
def test_a_drawn_tape(case, tmp_path):
    flow, (draw, expected) = opening(), CASES[case]
    draw(flow)
    assert drawn(flow, tmp_path)[0] == expected


@pytest.mark.parametrize(
    ("size", "expected"),
    [(70, [(70, 1001)]), (150, [(100, 1001), (50, 1000)]), (900, [(100, 1001), (100, 1000)])],
)
def test_one_execution_is_shared_by_price_and_time_within_the_cap(size, expected, tmp_path):
    flow, config = opening(), rmm.load_config("default", TERMS | {"maker.orders": 3})
    flow.other(0.5, "hidden", 999, size)
    filled, result = drawn(flow, tmp_path, "offset:0/-1/0,withdraw", config)
    assert filled == expected
    assert [row["inventory"] for row in result.fill_rows()] == [
        *np.cumsum([shares for shares, _ in expected])
    ]


def test_an_unknown_queue_is_all_that_is_there_when_it_comes_into_view(tmp_path):
    flow = opening()
    flow.take(0.3, "cancel", 1)
    flow.take(0.4, "execute", 2, 50)
    assert drawn(flow, tmp_path, "offset:2,withdraw", levels=1)[0] == []


def test_the_accounts_and_the_flattering_rules_by_hand(tmp_path):
    flow = opening()
    flow.other(0.05, "hidden", 1000, 5)  # only a maker with no delay is there yet
    flow.take(0.3, "execute", 1, 20)  # the queue takes this
    flow.other(0.4, "hidden", 1000, 10)
    flow.take(0.5, "cancel", 1)  # the mid falls from 1002 to 1001
    _, result = drawn(flow, tmp_path, flattering=True)
    (row,), (by_rule,) = result.summary()["policies"], result.flattered.values()
    parts = [row[name] for name in ("spread", "adverse_selection", "closing", "total_pnl")]
    assert parts == pytest.approx([0.2, -0.1, -0.3, -0.2])
    assert (row["break_even_rebate"], row["drawdown"]) == pytest.approx((2, 0.4))
    assert row["share_of_time_quoted"] == pytest.approx(0.45)
    (fill,) = result.fill_rows()
    assert [fill[f"markout_{s}s"] for s in (0.01, 0.1, 10)] == [2, 1, None]
    assert {rule: round(table["pnl"][0], 6) for rule, table in by_rule.items()} == {
        "honest": -0.2,
        "no queue": -0.6,
        "whole orders": -2,
        "no delay": -0.3,
        "inventory at the mid": 0.1,
        "all four": 1,
    }


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        # An iceberg shows 60 and trades 90: what is beyond the queue is ours.
        ([("F", BID, 1000, 90, 1, 0), ("M", BID, 1000, 60, 1, 128)], [(30, 1000)]),
        # A smaller size keeps an order's place, and a larger one loses it.
        ([("M", BID, 1000, 50, 1, 128), ("F", BID, 1000, 20, 1, 128)], []),
        ([("M", BID, 1000, 70, 1, 128), ("F", BID, 1000, 20, 1, 128)], [(20, 1000)]),
        # What was filled must not also count as cancelled.
        (
            [
                ("F", BID, 1000, 30, 1, 0),
                ("C", BID, 1000, 30, 1, 128),
                ("F", BID, 1000, 30, 1, 128),
            ],
            [],
        ),
        ([("F", BID, 999, 90, 1, 128)], []),
        ([("T", 0, 999, 10, 0, 0), ("F", ASK, 1004, 10, 3, 128)], []),
        ([("R", 0, 0, 0, 0, 128), ("A", ASK, 1000, 5, 9, 128)], []),
        # A book that is still crossed at a packet's end is a halt, which begins after that packet.
        (
            [("A", ASK, 999, 5, 9, 128), ("C", ASK, 999, 5, 9, 128), ("T", 0, 999, 10, 0, 128)],
            [(5, 1000)],
        ),
        ([("A", ASK, 1000, 5, 9, 128), ("A", ASK, 1000, 7, 10, 128)], [(5, 1000)]),
        ([("A", ASK, 999, 5, 9, 0), ("C", ASK, 999, 5, 9, 128)], [(5, 1000)]),
    ],
)
def test_a_drawn_databento_tape(steps, expected, tmp_path):
    rows = plain.mbo_records(opening()) + [plain.record(TEN + SECOND // 2, *step) for step in steps]
    rows.append(plain.record(TEN + 2 * SECOND, "N", 0, 0, 0, 0))
    assert fills(plain.write_mbo(rows, tmp_path / "tape.csv"))[0] == expected


SINGLES = ("0,0", "-1,-1", "-9,2", "3,1")
LADDERS = ("0/0/0,0/0/0", "0/1/2,2/0/1", "-1/-1/0,-9/1/1", "1/1/3,-1/0/0")


@pytest.mark.parametrize("orders", [1, 3])
@pytest.mark.parametrize(("seed", "levels"), [(0, 1), (1, 1), (2, 5), (3, 5), (4, None), (5, None)])
@pytest.mark.core
def test_random_tapes_agree_with_plain_python(seed, levels, orders, tmp_path):
    flow = random_flow(seed, halts=levels is not None)
    if levels is None:
        plain.write_mbo(plain.mbo_records(flow), tmp_path / "tape.csv")
    else:
        plain.write_lobster(flow, tmp_path, levels)
    offsets = {
        f"offset:{text}": [list(map(int, side.split("/"))) for side in text.split(",")]
        for text in (SINGLES if orders == 1 else LADDERS)
    }
    config = rmm.load_config("default", TERMS | {"maker.orders": orders})
    result = rmm.backtest(tmp_path, list(offsets), config, **MINUTE)
    for name, pair in offsets.items():
        expected = [
            PlainMaker(flow.events, levels or 99, 100, 2).run(
                TEN + k * SECOND, 20, pair, SECOND // 10
            )
            for k in (0, 20, 40)
        ]
        episodes = result.ledgers[name].episodes
        ours = zip(np.rint(100 * episodes["pnl"]), episodes["shares_traded"], strict=True)
        assert list(ours) == [episode for episode in expected if episode is not None]
        assert episodes["shares_traded"].sum() > 100


@pytest.fixture(scope="module")
def tape(tmp_path_factory):
    return plain.write_lobster(random_flow(2, halts=True), tmp_path_factory.mktemp("tape"))


def test_the_future_of_a_tape_changes_no_earlier_decision(tmp_path):
    """Two tapes part a nanosecond after the decision at 10 s. The views must part later."""
    whole, other = random_flow(7), Flow()
    for event in whole.events:
        if event.time <= TEN + 10 * SECOND:
            seconds, size = (event.time - TEN) / SECOND, event.size
            if event.kind == "add":
                other.add(seconds, event.side, event.price, size)
            elif event.kind == "hidden":
                other.other(seconds, "hidden", event.price, size)
            else:
                other.take(seconds, event.kind, event.name, size)
    for name in list(other.orders)[::2]:
        other.take(10 + 1e-9, "cancel", name)
    other.other(21, "cross")
    policy = rmm.load_policy("best")

    @rmm.jit
    def views(params):
        def decision(state, _):
            view = rmm.observe(state, params)
            return rmm.step(state, policy.act(policy.params, None, view, None)[1], params)[0], view

        return jax.lax.scan(decision, rmm.reset(0, params), length=12)[1]

    seen = []
    for name, flow in (("whole", whole), ("other", other)):
        path = plain.write_lobster(flow, tmp_path / name)
        params = rmm.read_recording(path, CONFIG, **MINUTE | {"end": "10:00:20"}).params()
        leaves = jax.tree.leaves(views(replace(params, sensor=policy.sensor)))
        seen.append(np.column_stack([np.asarray(leaf, float) for leaf in leaves]))
    assert (seen[0] == seen[1]).all(axis=1).tolist() == [True] * 11 + [False]


def test_the_pure_function_sweeps_delays_and_agrees_with_the_command(tape):
    recording, policy = rmm.read_recording(tape, CONFIG, **MINUTE), rmm.load_policy("at-best")
    params, delays = recording.params(), (0.0, 0.5)

    def total(arrivals):
        own = replace(params, arrivals=arrivals)
        windows = jnp.arange(recording.episodes)
        return jax.lax.map(lambda w: rmm.backtest_episode(policy, own, w).pnl, windows).sum()

    arrivals = jax.tree.map(lambda *leaves: np.stack(leaves), *map(recording.arrivals, delays))
    totals = rmm.jit(jax.vmap(total), whole_loops=True)(arrivals)  # ticks for each lot of 100
    for delay, ticks in zip(delays, totals, strict=True):
        config = rmm.load_config("default", TERMS | {"maker.delay_seconds": delay})
        assert ticks == pytest.approx(
            rmm.backtest(tape, "at-best", config, **MINUTE).pnl("at-best").sum(), abs=1e-3
        )
    assert totals[0] != totals[1]


def test_policies_of_every_make_run_on_a_tape(tape):
    def remembering(pause, count, view, key):
        return count + 1, rmm.quotes_from_offsets(
            view, jnp.where(count < pause, rmm.WITHDRAW, 0), 0
        )

    policies = {
        "table": rmm.offset_policy(lambda view, _: (jnp.arange(-2, 3)[view.inventory + 2], 0)),
        "lots": rmm.offset_policy(lambda view, key: jax.random.randint(key, (2,), 0, 3)),
        "belief": rmm.offset_policy(lambda view, _: (jnp.where(view.bias < 0, 9, 0), 0)),
        "memory": rmm.Policy(remembering, 5, memory=0),
        "unused": rmm.Policy(lambda params, *rest: remembering(0, *rest), np.zeros(3), memory=0),
        "at-best": "at-best",
    }
    result = rmm.backtest(tape, policies, CONFIG, **MINUTE)
    assert result.pnl("unused").tolist() == result.pnl("at-best").tolist()
    assert len({result.pnl(name).sum() for name in policies}) == 5


def test_the_adapters_play_a_recording(tape):
    recording = rmm.read_recording(tape, CONFIG, **MINUTE | {"end": "10:00:20"})
    expected = rmm.backtest(tape, "at-best", CONFIG, **MINUTE).pnl("at-best")[0]
    at_best, key = 3, jax.random.key(0)
    gymnasium, gymnax = MarketMakingEnv(recording=recording), MarketMaking(recording=recording)
    gymnasium.reset(seed=0)
    _, state = gymnax.reset(key)
    for decision in range(20):
        *_, truncated, info = gymnasium.step(at_best)
        _, state, _, _, also, theirs = gymnax.step(key, state, at_best)
        assert truncated == also == (decision == 19)
    assert (info["pnl"], theirs["pnl"]) == pytest.approx((expected, expected), abs=1e-3)


def test_the_command_and_its_report(rmm, tmp_path):
    folder = tmp_path / "data"
    for day in (5, 6):
        plain.write_lobster(random_flow(day, halts=True), folder, stem=f"XYZ_2026-01-0{day}_")
    words = (*BACKTEST, folder, "--episode-seconds", 10, "--from", "10:00", "--maker.fee", 0.3)
    status, out, err = rmm(
        *words, "--policy", "at-best", "never-trade", "--json", "--out", tmp_path
    )
    summary = json.loads(out)
    first, never = summary["policies"]
    episodes, trades = (read_csv(tmp_path / f"{name}.csv") for name in ("episodes", "fills"))
    assert (status, "flatters" in err, "halts or crossed books" in err) == (0, False, True)
    assert summary["episodes"] == len(episodes) / 2 > 6
    assert (episodes[0]["day"], episodes[-1]["day"]) == ("2026-01-05", "2026-01-06")
    assert first["total_pnl"] == pytest.approx(sum(row["pnl"] for row in episodes))
    assert first["shares_traded"] == sum(abs(row["shares"]) for row in trades)
    assert first["fees"] == pytest.approx(-0.003 * first["shares_traded"])
    parts = ("spread", "adverse_selection", "fees", "closing")
    assert sum(first[part] for part in parts) == pytest.approx(first["total_pnl"])
    assert (never["total_pnl"], never["break_even_rebate"]) == (0, None)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"<td>{first['total_pnl']:,.2f}</td>" in page
    assert (page.count("<img"), page.count("<td>no queue</td>")) == (3, 2)
    assert "flatters" in rmm(*words, "--policy", "at-best", "--config", "default")[2]


def test_a_files_name_stays_text_and_no_fills_leave_a_header(rmm, tmp_path):
    plain.write_lobster(random_flow(2), tmp_path / "data", stem="=<b>$x")
    rmm(
        *BACKTEST,
        tmp_path / "data",
        "--policy",
        "never-trade",
        "--episode-seconds",
        20,
        "--out",
        tmp_path,
    )
    assert "<b>" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ",'=<b>" in (tmp_path / "episodes.csv").read_text()
    assert (tmp_path / "fills.csv").read_text().startswith("policy,day,start,time,shares")


def test_a_network_far_from_home_is_pointed_out(rmm, tmp_path):
    flow = Flow()
    for seconds, side, price in ((0, BID, 1000), (0, ASK, 1041), (2, ASK, 1042)):
        flow.add(seconds, side, price, 100)
    err = rmm(
        *BACKTEST, plain.write_lobster(flow, tmp_path), "--policy", "A", "--episode-seconds", 1
    )[2]
    assert ("this tape's is usually 41" in err, "trained on a depth" in err) == (True, False)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--from 11:00", "covers no whole window"),
        ("--from 10:00 --to 10:01", "no room for an episode"),
        ("--to 24:01", "HH:MM"),
        ("--episode-seconds 0", "seconds of an episode"),
        ("--market.tick_size 0.05", "set market.tick_size"),
        ("--symbol ABC", "no symbol 'ABC', only XYZ"),
        ("--policy offset:1", "offset:BID,ASK"),
    ],
)
def test_bad_input(refusal, tape, words, cause):
    assert cause in refusal(*BACKTEST, tape, "--policy", "at-best", *words.split())


def test_errors_grow_when_neighbouring_episodes_are_alike():
    noise = np.random.default_rng(0).normal(size=1000)
    assert effective_count(noise) > 850
    assert effective_count(np.repeat(noise[:250], 4)) == pytest.approx(280, rel=0.2)


def test_the_tape_in_the_repository_has_the_right_names():
    (day,) = read_days(ROOT / "examples" / "tape", CENTS)
    executions = np.flatnonzero(day.kind == Kind.EXECUTE)
    known = executions[day.entered[executions] >= 0]
    assert len(known) > 0.8 * len(executions)
    for row in known:  # first in, first out: no older order at that price is touched later
        later = (day.price[row:] == day.price[row]) & (day.side[row:] == day.side[row])
        older = (day.kind[row:] != Kind.ADD) & (day.entered[row:] < day.entered[row])
        # An order that was added beyond the recorded levels has no known age.
        assert not (later & older & (day.entered[row:] >= 0)).any()


GOOG, AMZN = "LOBSTER_SampleFile_GOOG_2012-06-21_10.zip", "LOBSTER_SampleFile_AMZN_2012-06-21_5.zip"


@needs_samples
@pytest.mark.parametrize(
    ("file", "delay", "expected"),
    [
        (
            GOOG,
            0.001,
            {
                0: (-5247.32, 94846),
                -1: (-10727.4, 156259),
                1: (-3480.48, 55906),
                3: (-1703.6, 33649),
            },
        ),
        (
            AMZN,
            0.001,
            {
                0: (-4968.78, 105721),
                -1: (-8292.58, 178859),
                1: (-2586.55, 50352),
                3: (-1559.52, 25416),
            },
        ),
        (GOOG, 0.1, {0: (-5752.74, 100537)}),
        (AMZN, 0.1, {0: (-5675.94, 109431)}),
        ("esh4-glbx-mdp3-20231225.mbo.dbn.zst", 0.001, {0: (-0.5, 325), -1: (7.5, 352)}),
    ],
)
@pytest.mark.core
def test_real_tapes_to_the_cent_and_the_share(file, delay, expected):
    future = {"market.tick_size": 0.25, "maker.lot_size": 1} if file.startswith("es") else {}
    start, end, episodes = ("23:05", "24:00", 11) if future else ("10:00", "15:30", 66)
    config = rmm.load_config("default", {"maker.delay_seconds": delay} | future)
    names = [f"offset:{k},{k}" for k in expected]
    summary = rmm.backtest(next(SHARED.rglob(file)), names, config, start=start, end=end).summary()
    rows = [(row["total_pnl"], row["shares_traded"]) for row in summary["policies"]]
    assert (summary["episodes"], rows) == (episodes, list(expected.values()))


@pytest.mark.skipif(jax.__version__ != jax_0_10.RELEASE, reason="the mark is for one release")
@pytest.mark.parametrize("name", ["at-best", "glft:1e-3"])
def test_the_command_compiles_a_plain_policy_whole(name, tape):
    params = rmm.read_recording(tape, CONFIG, **MINUTE).params(reward=None)
    keys = np.zeros((len(params.moments.end), 2), np.uint32)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(replay._entry_shape(params)))
    table = np.zeros((2000, numbers, 1), np.int32)
    program = replay._jitted(False).lower(rmm.load_policy(name), params, keys, table)
    assert "xla_cpu_small_call" in program.as_text()
