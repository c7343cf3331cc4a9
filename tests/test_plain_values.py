"""Every public function, in its documented form, with nothing but plain Python values."""

import jax
import numpy as np
import pytest

import rmm_jax as rmm

SHORT = {"training.episode_events": np.int64(40), "market.warmup_events": 10, "maker.fee": 0}


@pytest.fixture(params=[False, True], ids=["32 bits", "64 bits"])
def any_precision(request):
    with jax.enable_x64(request.param):
        yield


def test_the_book(any_precision):
    book, outcome = rmm.book_step(rmm.new_book(10), rmm.Event(1, True, 0.5))
    assert (outcome.price, outcome.fill, book.best_ask) == (5, 0, 6)
    book, outcome = rmm.book_step(book, (0, 1, 0), shared=True)
    assert (outcome.price, book.best_bid) == (5, 5)
    with pytest.raises(rmm.InputError, match="even"):
        rmm.new_book(9)


def test_an_episode(any_precision):
    params = rmm.env_params(rmm.load_config("default", SHORT), ["stationary"], discount=1)
    state = rmm.reset(rmm.episode_key(0, 1).tolist(), params)
    view = rmm.observe(state, params)
    quotes = rmm.quotes_from_offsets(view, 0, rmm.WITHDRAW)
    _, transition = rmm.step(state, (int(quotes.bid), int(quotes.ask)), params)
    assert (transition.discount, transition.view.ask.live) == (1, False)


@pytest.mark.parametrize("name", ["at-best", "glft:1e-3", "ladder"])
def test_a_ladder_keeps_its_account_in_32_bits(any_precision, name):
    config = rmm.load_config("ladder", SHORT)
    policy, params = rmm.load_policy(name, config), rmm.env_params(config, ["stationary"])
    result = jax.eval_shape(rmm.rollout, policy, params, rmm.episode_key(0, 1))
    assert result.inventory.dtype == result.fills.dtype == np.int32


def test_keys_may_be_typed_raw_or_a_seed():
    plans = [
        rmm.schedule("regime:5", key, 30).tolist()
        for key in (7, [0, 7], jax.random.key(7), jax.random.PRNGKey(7))
    ]
    assert plans[0] == plans[1] == plans[2] == plans[3]
    assert len(set(plans[0])) > 1


def test_the_beliefs(any_precision):
    model = rmm.belief_model(60, 64, 0.5)
    belief, evidence = rmm.belief_step(rmm.new_belief(model), 1, model)
    runs = rmm.run_lengths_step(rmm.new_run_lengths(5), True, 0.1)
    assert evidence == pytest.approx(0.5)
    for summary in (rmm.belief_summary(belief, model), rmm.run_lengths_summary(runs)):
        assert summary == pytest.approx((1 / 3, 1))
    after = rmm.run_lengths_step(runs, -1, 0.1)  # a sell, as a sign
    assert rmm.run_lengths_summary(after) == rmm.run_lengths_summary(
        rmm.run_lengths_step(runs, False, 0.1)
    )
    assert rmm.belief_step(belief, -1, model)[1] == rmm.belief_step(belief, False, model)[1]


def test_the_loss_and_the_bandit(any_precision):
    assert rmm.c51_loss([0, 0], [1, 0], 0, 1, [-1, 1]) == pytest.approx(np.log(2))
    settings = rmm.load_config().bandit
    bandit = rmm.bandit_update(rmm.new_bandit(0, settings), [3, 4], [-20, 5], [1, 0], settings)
    assert bandit.difficulty[3:5].tolist() == [1, 0]
    assert np.argmax(rmm.bandit_weights(bandit, 1, settings)) == 3
    assert rmm.bandit_sample(0, [0, 1, 0], 2).tolist() == [1, 1]


def test_names_stand_for_policies_and_configurations(any_precision):
    sizes = {"episodes": 3, "events": 300}
    named = rmm.compare(["at-best", "glft:1e-3"], "published", **sizes)
    config = rmm.load_config("published")
    loaded = rmm.compare({"it": rmm.load_policy("glft:1e-3", "published")}, config, **sizes)
    assert named.pnl("glft:1e-3").tolist() == loaded.pnl("it").tolist()
    assert list(rmm.compare("at-best", "published", **sizes).runs) == ["at-best"]
    assert rmm.env_params("published", rmm.make_flow("random", "published")).shared
    assert rmm.training_setup("smoke", "A").schedule.steps == 400


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rmm.compare([]), "at least one policy"),
        (lambda: rmm.compare([3]), "not a policy"),
        (lambda: rmm.training_setup("smoke", "D"), "A, B or C"),
    ],
)
def test_wrong_values_are_named(call, cause):
    with pytest.raises(rmm.InputError, match=cause):
        call()
