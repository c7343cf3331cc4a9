"""Several makers in one book: against the plain book, the right values, and what users meet."""

import copy
import itertools
import json
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT
from fifo_book import ASK, BID, OTHER
from fifo_shared import SharedFifoBook

import rmm_jax as rmm
from rmm_jax.config.names import parse_rival
from rmm_jax.env import episode as env
from rmm_jax.env.state import seats
from rmm_jax.learning.play import new_actors, play_block
from rmm_jax.markets.santa_fe.clocks import tick, upcoming
from rmm_jax.support.draws import split
from rmm_jax.support.files import read_csv, write_csv, write_json
from rmm_jax.training import grid
from rmm_jax.training.study import read_study


def obeying(quotes, memory, view, key):
    return memory, quotes


def queues_of(book, side):
    """Every queue of the array book, in the plain book's terms."""
    own = book.bids if side == BID else book.asks
    signed = np.roll(book.cumulative, -int(book.origin))[: book.levels]
    totals = np.maximum(-signed, 0) if side == BID else np.maximum(signed, 0)[::-1]
    better = np.append(totals[1:], 0)
    queues = [[OTHER] * count for count in totals - better]
    orders = [
        (order.stamp, place, maker, order)
        for maker, ladder in enumerate(own.ladders)
        for place, order in enumerate(ladder)
        if order.quote >= 0
    ]
    for *_, maker, order in sorted(orders, key=lambda entry: entry[:2], reverse=True):
        queue, crowd_in_front = queues[order.quote], order.ahead - better[order.quote]
        assert crowd_in_front >= 0 and set(queue[:crowd_in_front]) <= {OTHER}
        queue.insert(crowd_in_front, maker)
    price_at = book.bid_price if side == BID else book.ask_price
    return {int(price_at(height)): queue for height, queue in enumerate(queues) if queue}


def agree(state, fifo):
    book, accounts = state.market.book, [maker.account for maker in state.makers]
    return (
        {side: queues_of(book, side) for side in (BID, ASK)} == fifo.queues
        and book.origin == fifo.low
        and [account.inventory for account in accounts] == fifo.inventories
        and [account.cash for account in accounts] == fifo.cashes
    )


@pytest.mark.core
@pytest.mark.parametrize(
    ("delays", "orders", "cancellation", "cancel_rate"),
    [
        ((0, 0, 0), 2, "shared", 0.25),
        pytest.param((0.3, 0, 0.1, 0.3), 1, "independent", 0.5, marks=pytest.mark.slow),
    ],
)
def test_makers_who_quote_ladder_and_take_agree_with_the_plain_book(
    delays, orders, cancellation, cancel_rate
):
    count, levels, cap = len(delays), 12, 4
    market = {"levels": levels, "limit_rate": 0.2, "market_rate": 0.5, "warmup_events": 0}
    market |= {"cancel_rate": cancel_rate, "cancellation": cancellation}
    maker = {"orders": orders, "max_inventory": cap, "delay_seconds": delays[0]}
    config = rmm.load_config("default", {"market": market, "maker": maker})
    puppet = rmm.Policy(obeying, rmm.Quotes(0, 0, take=0), sensor=rmm.Sensor(exact=True))
    rivals = [(puppet, delay) for delay in delays[1:]]
    params = rmm.env_params(config, events=10**6, rivals=rivals, reward=None).for_policy(puppet)

    @jax.jit
    def decide(state, quotes):
        puppets = [replace(puppet, params=own) for own in quotes[1:]]
        told = [replace(r, policy=p) for r, p in zip(params.rivals, puppets, strict=True)]
        views = [env.observe(*seat) for seat in seats(state, params)]
        return env.decide(state, quotes[0], replace(params, rivals=tuple(told)), True), views

    @jax.jit
    def one_slot(state):
        clocks, pace = state.market.clocks, params.market.pace(state.market.book)
        _, event = tick(clocks, state.key, pace, *upcoming(clocks, pace), jnp.float32(0.5))
        return env.slot(state, params, jnp.bool_(False))[0], event

    rng, fifo = (
        np.random.default_rng(1),
        SharedFifoBook(count, levels, cancellation == "shared", cap),
    )
    state = jax.device_get(jax.jit(env.reset)(rmm.episode_key(0, 0), params))
    firsts = set()
    for _ in range(200):
        bids = fifo.best(BID) - rng.integers(-1, 2, (count, orders))
        asks = fifo.best(ASK) + rng.integers(-1, 2, (count, orders))
        takes = rng.integers(-3, 4, count) * (rng.random(count) < 0.2)
        sent = [
            (bids[n].tolist(), asks[n].tolist(), int(takes[n]), fifo.best_without(n, side))
            for n, side in enumerate(np.where(takes > 0, ASK, BID).tolist())
        ]
        quotes = [rmm.Quotes(bids[n], asks[n], take=takes[n]) for n in range(count)]
        state, views = jax.device_get(decide(state, quotes))
        for number, view in enumerate(views):
            assert_view(view, fifo, number)

        outcomes = {}
        for order in itertools.permutations(n for n in range(count) if not delays[n]):
            outcomes[order] = copy.deepcopy(fifo)
            for number in order:
                outcomes[order].arrive(number, *sent[number])
        fitting = [order for order, outcome in outcomes.items() if agree(state, outcome)]
        assert fitting
        fifo, arrived = outcomes[fitting[0]], []
        if len(fitting) == 1 and len(outcomes) > 1:
            firsts.add(fitting[0])

        while not state.maker.interval.over:
            before = state
            state, event = jax.device_get(one_slot(state))
            if state.events > before.events:
                fifo.event(int(event.kind), bool(event.buy), float(event.pick))
            else:
                waited = [
                    a.waiting & ~b.waiting for a, b in zip(before.makers, state.makers, strict=True)
                ]
                (number,) = np.flatnonzero(waited).tolist()
                assert state.maker.interval.seconds == pytest.approx(delays[number])
                fifo.arrive(number, *sent[number])
                arrived.append(number)
            assert agree(state, fifo)
        assert [delays[number] for number in arrived] == sorted(filter(None, delays))
        if arrived:
            firsts.add(tuple(arrived))
    assert len(firsts) == (2 if any(delays) else 6)  # every order that the delays allow
    assert fifo.between_makers > 50 and fifo.guarded > 0


def assert_view(view, fifo, number):
    for side, seen in ((BID, view.bid), (ASK, view.ask)):
        rows = np.reshape([seen.queue, seen.ahead, seen.lead], (3, -1)).T
        live = list(map(tuple, rows[np.ravel(seen.live)].tolist()))
        assert (seen.depths.tolist(), live) == fifo.seen_by(number, side)
        assert seen.best == fifo.best(side)
    without = {price: len(q) - q.count(number) for price, q in fifo.queues[BID].items()}
    shown = zip(view.book.bid_prices.tolist(), view.book.bid_sizes.tolist(), strict=True)
    assert {p: n for p, n in shown if n} == {p: n for p, n in without.items() if n}


def figures(config, rivals, flow="stationary", policy="at-best"):
    summary = rmm.compare(policy, config, flow, episodes=2048, rivals=rivals).summary()
    (own,) = summary["policies"]
    return [own, *own.get("rivals", ())]


LATE = rmm.load_config("default", {"maker.delay_seconds": 0.01})


# From an independent simulator of whole queues: mean PnL, its standard error, and mean fills.
@pytest.mark.parametrize(
    ("config", "rivals", "flow", "expected"),
    [
        ("default", ["at-best"], "stationary", [(0.235, 0.002, 54.9)] * 2),
        ("default", ["at-best"], "regime:60", [(-0.154, 0.007, 48.5)] * 2),
        ("informed", [], "stationary", [(-0.118, 0.005, 58.4)]),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (
                    "default",
                    ["glft:1e-3"],
                    "stationary",
                    [(0.202, 0.002, 55.1), (0.219, 0.001, 53.2)],
                ),
                (LATE, ["at-best@0.3"], "stationary", [(0.245, 0.002, 56.5), (0.229, 0.002, 53.9)]),
                ("informed", ["at-best"] * 3, "stationary", [(-0.222, 0.005, 28.5)] * 4),
            ]
        ),
    ],
)
def test_the_right_values(config, rivals, flow, expected):
    for found, (pnl, error, fills) in zip(figures(config, rivals, flow), expected, strict=True):
        assert abs(found["mean_pnl"] - pnl) < 3 * np.hypot(error, found["sem_pnl"])
        assert found["mean_fills"] == pytest.approx(fills, rel=0.015)


def test_self_is_the_policy_and_a_rival_that_never_quotes_changes_nothing():
    def played(rivals):
        return rmm.compare("at-best", episodes=256, events=1000, rivals=rivals)

    alone, twin, named = played([]), played(["self"]), played(["at-best"])
    assert np.array_equal(played(["never-trade"]).pnl("at-best"), alone.pnl("at-best"))
    assert np.array_equal(twin.pnl("at-best", rival=0), named.pnl("at-best", rival=0))

    sometimes = played(["at-best~0.25"]).pnl("at-best")
    with_it, without = sometimes == named.pnl("at-best"), sometimes == alone.pnl("at-best")
    assert (with_it | without).all()
    assert (with_it & ~without).sum() / (with_it ^ without).sum() == pytest.approx(0.25, abs=0.08)


def test_observers_see_rivals_move_the_mid_and_nothing_of_one_that_never_quotes():
    at_once = rmm.load_config("default", {"market.warmup_events": 0})

    def rise(rivals, offset):
        params = rmm.env_params(at_once, rivals=rivals)
        state = jax.jit(env.reset)(rmm.episode_key(0, 0), params)
        book = state.market.book
        book, _ = rmm.book_step(book, rmm.Event(1, True, 0.0))  # a buy, to make the spread 2
        state = state._replace(market=state.market._replace(book=book))
        before = env.observe(state, params)
        quotes = rmm.quotes_from_offsets(before, offset, 0)
        after = env.observe(jax.jit(env.decide)(state, quotes, params, True), params)
        assert after.bid.best == before.bid.best + 1
        return after.recent.rise[0]

    assert rise([], -1) == rise(["never-trade"], -1) == 0
    assert rise(["offset:-1,0"], 0) == 0.5


def test_the_command_reports_each_rival(rmm, tmp_path):
    words = ["--policy", "at-best", "offset:1,1", "--rivals", "at-best", "--events", 500]
    status, out, _ = rmm(
        "evaluate", "compare", *words, "--episodes", 64, "--json", "--out", tmp_path
    )
    beside_a_twin, beside_a_shy_one = (p["rivals"][0] for p in json.loads(out)["policies"])
    assert status == 0 and beside_a_twin["name"] == "at-best"
    assert beside_a_twin["mean_fills"] < beside_a_shy_one["mean_fills"]
    rows = read_csv(tmp_path / "episodes.csv")[:64]
    assert np.mean([row["rival_1_pnl"] for row in rows]) == pytest.approx(beside_a_twin["mean_pnl"])
    assert rmm("evaluate", "sweep", *words, "--episodes", 64, "--p", 0.5, "--out", tmp_path)[0] == 0
    assert len(read_csv(tmp_path / "sweep.csv")) == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--rivals", "at-best@1"], "shorter than the 1 s between decisions"),
        (["--rivals", "at-best@soon"], "POLICY[@SECONDS][~SHARE]"),
        (["--rivals", "at-best@-1"], "POLICY[@SECONDS][~SHARE]"),
        (["--rivals", "at-best~2"], "POLICY[@SECONDS][~SHARE]"),
        (["--rivals", "ladder"], "set maker.orders=3"),
        (["--rivals", *["at-best"] * 8], "up to 7 rivals"),
        (["--rivals", "self", "--market.kind", "recorded", "--market.tape", "x"], "Santa Fe"),
        (["--signal", "v=value:-1"], "NAME=value:NOISE"),
        (["--signal", "v=value:1", "--signal.lag_seconds", 1], "no signal.lag_seconds"),
    ],
)
def test_refusals(refusal, words, cause):
    assert cause in refusal("evaluate", "compare", "--policy", "at-best", *words)


@pytest.mark.parametrize("rival", [("at-best",), ("at-best", "0.1"), ("at-best", 0.1, 0)])
def test_a_rival_that_is_no_policy_with_a_delay_is_refused(rival):
    with pytest.raises(rmm.InputError, match="give a rival as"):
        rmm.env_params("default", rivals=[rival])


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"signal.sources": "v=value:1"}, "no trader knows the value"),
        ({"market.rivals": "at-best@0", "maker.delay_seconds": 5}, "one decision in 5 s"),
    ],
)
def test_warnings(settings, warning, caplog):
    rmm.env_params(rmm.load_config("default", settings))
    assert warning in caplog.text


@pytest.mark.slow
def test_a_contest_counts_each_makers_penalties():
    params = rmm.env_params("default", events=1000, rivals=["at-best"])
    policy, key = rmm.load_policy("never-trade"), rmm.episode_key(0, 0)
    idle, rival = rmm.jit(rmm.contest)(policy, params, key)
    alone = rmm.jit(rmm.rollout)(
        rmm.load_policy("at-best"), rmm.env_params("default", events=1000), key
    )
    assert idle.penalties == 0 and (rival.pnl, rival.fills) == (alone.pnl, alone.fills)
    assert rival.penalties == pytest.approx(alone.penalties) and alone.penalties > 0


def test_a_tape_has_no_rivals_and_no_hidden_value(refusal):
    backtest = "evaluate", "backtest", ROOT / "examples/tape", "--policy", "at-best"
    assert "Santa Fe" in refusal(*backtest, "--market.rivals", "at-best")
    assert "hidden value" in refusal(*backtest, "--signal", "v=value:1")


def test_a_studys_results_have_columns_for_the_variants_that_have_rivals(tmp_path):
    (tmp_path / "study.toml").write_text(
        'tests = [{ flow = "stationary", events = 5, episodes = 2 }]\n'
        '[variants]\nalone = {}\nbeside = { market.rivals = ["self"] }'
    )
    study, own = read_study(tmp_path / "study.toml"), {"name": "", "mean_pnl": 1.0}
    results = [own, own | {"rivals": [{"name": "self", "mean_pnl": 2.0}]}]
    for variant, result in zip(study.variants, results, strict=True):
        file = tmp_path / "study" / variant.name / "seed-0/C/tests.json"
        write_json(file, {"format_version": 1, "tests": {"stationary 5 2": result}})
    write_csv(tmp_path / "results.csv", grid.results_so_far(study, tmp_path))
    assert [row["rival_1_mean_pnl"] for row in read_csv(tmp_path / "results.csv")] == ["", 2]


def test_a_rivals_folder_is_relative_to_the_file_that_names_it(tmp_path):
    (tmp_path / "field.toml").write_text('[market]\nrivals = ["runs/B@0.1", "offset:0/1,0", "C"]')
    rivals = map(parse_rival, rmm.load_config(tmp_path / "field.toml").market.rivals)
    assert [(Path(rival.policy), rival.delay_seconds) for rival in rivals] == [
        (tmp_path / "runs/B", 0.1),
        (Path("offset:0/1,0"), None),
        (Path("C"), None),
    ]


def test_in_training_self_has_the_latest_weights():
    settings = {"market.rivals": "self", "agent.actions": ["withdraw,withdraw", "0,0"]}
    settings |= {"training.envs": 8, "training.epsilon": 1, "market.warmup_events": 0}
    setup = rmm.training_setup(rmm.load_config("smoke", settings), "A")
    agent, key = setup.plan.agent, rmm.episode_key(0, 0)

    @jax.jit
    def quoting(weights):
        """Whether the rival quotes at the first decision, and whether these weights would."""
        actors = new_actors(jax.tree.map(jnp.zeros_like, weights), None, split(key, 2), setup)
        views = jax.vmap(env.observe, (0, None))(actors.env, setup.env)
        _, action = agent.choose(weights, None, jax.vmap(agent.features)(views))
        actors, *_ = play_block(actors, None, weights, jnp.int32(0), split(key, 4), setup)
        rival, asks = actors.env.rivals[0].maker, actors.env.market.book.asks
        return (asks.rivals[0][0].quote >= 0) | (rival.account.fills > 0), action == 1

    outcomes = [quoting(agent.initial_weights(rmm.episode_key(seed, 0))) for seed in range(6)]
    quoted, wanted = np.concatenate(outcomes, axis=1)
    assert np.array_equal(quoted, wanted) and 0 < wanted.mean() < 1


@pytest.mark.slow
def test_training_refuses_to_build_on_a_rival_that_has_changed(rmm, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a_rival.py").write_text("OFFSET = 0\ndef quote(view, key): return OFFSET, 0")
    command = ["train", "--stage", "A", "--config", "smoke", "--learner", "ppo", "--no-summary"]
    command += ["--agent.memory", 4, "--rivals", "self", "a_rival:quote", "--out", tmp_path / "run"]
    assert rmm(*command)[0] == rmm(*command)[0] == 0
    monkeypatch.setattr("a_rival.OFFSET", 1)
    status, _, errors = rmm(*command)
    assert status == 2 and "the code or data of the rivals has changed" in errors


@pytest.mark.slow
def test_a_rivals_invalid_quotes_are_named():
    def halves(view, key):
        return view.spread / 2, 0

    with pytest.raises(rmm.InputError, match="a rival of at-best, gave invalid quotes"):
        rmm.compare("at-best", episodes=8, events=200, rivals=[rmm.offset_policy(halves)])
