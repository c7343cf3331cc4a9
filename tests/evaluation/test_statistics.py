"""Errors and paired tests, when episodes come from several days."""

from dataclasses import replace

import numpy as np
import plain_tape as plain
import pytest
from scipy import stats

import rmm_jax as rmm
from rmm_jax.evaluation import statistics

DAYS = np.repeat(["mon", "tue", "wed", "thu"], 50)
DAILY = np.array([3.0, -1, 2, 4])
# Each day has its own mean, about which its episodes alternate.
PNL = np.repeat(DAILY, 50) + np.tile([1, -1], 100)


def test_the_error_of_days_that_differ_is_that_of_their_means():
    assert statistics.error_in_time(PNL, DAYS) == pytest.approx(stats.sem(DAILY))
    assert statistics.error_in_time(PNL) < stats.sem(DAILY) / 3
    each, error = statistics.ratio(PNL, np.full(200, 10), DAYS)
    assert (each, error) == pytest.approx((0.2, stats.sem(DAILY) / 10))


def test_days_that_happen_to_agree_do_not_shrink_the_error():
    pnl = np.tile([1.0, -1], 100)
    assert statistics.error_in_time(pnl, DAYS) == pytest.approx(stats.sem(pnl))
    assert statistics.error_in_time(PNL, np.full(200, "mon")) == statistics.error_in_time(PNL)


def test_paired_tests_are_those_of_the_days():
    found = statistics.paired_in_time(PNL, np.zeros(200), DAYS)
    assert found["t_p_value"] == pytest.approx(stats.ttest_1samp(DAILY, 0).pvalue)
    assert found["wilcoxon_p_value"] == pytest.approx(stats.wilcoxon(DAILY).pvalue)
    as_one_day = statistics.paired_in_time(PNL, np.zeros(200))
    assert max(as_one_day["t_p_value"], as_one_day["wilcoxon_p_value"]) < 0.001


def test_a_comparison_on_a_tape_knows_each_episodes_day(tmp_path):
    for seed, day in ((0, "2026-01-05"), (1, "2026-01-06")):  # each is one window
        plain.write_lobster(plain.random_flow(seed, 301), tmp_path, stem=f"XYZ_{day}_")
    settings = {"market.kind": "recorded", "market.tape": str(tmp_path)}
    found = rmm.compare(["at-best"], rmm.load_config("default", settings), episodes=16)
    pnl = found.pnl("at-best")
    assert len(set(zip(found.days, pnl, strict=True))) == len(set(pnl)) == len(set(found.days)) == 2
    # Even if the episodes were taken as independent, there are only two days.
    (row,) = replace(found, independent=None).summary()["policies"]
    assert row["sem_pnl"] > 3 * stats.sem(pnl)


def test_one_long_day_among_slivers_does_not_pass_for_many():
    draw, lengths = np.random.default_rng(0), [2, 40, 2]
    days, fooled = np.repeat([0, 1, 2], lengths), 0
    for _ in range(300):
        pnl = np.repeat(draw.normal(size=3), lengths) + draw.normal(0, 0.5, 44)
        fooled += statistics.paired(pnl, np.zeros(44), days=days)["t_p_value"] < 0.05
    assert fooled <= 15
