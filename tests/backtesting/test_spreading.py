"""However the work is spread, stopped or taken up again, the results are the same."""

import json
import multiprocessing
import os
import shutil
import signal
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import plain_tape as plain
import polars as pl
import pytest
from conftest import run_rmm
from drawn_days import FLAGS, HOURS, write_days

import rmm_jax as rmm
from rmm_jax.backtesting import playing
from rmm_jax.backtesting.kept import Kept
from rmm_jax.data import legs
from rmm_jax.data.days import read_days
from rmm_jax.data.levels import play
from rmm_jax.data.plan.files import find_files
from rmm_jax.data.request import Request, units_of
from rmm_jax.policies import fair
from rmm_jax.policies.fingerprint import fingerprint
from rmm_jax.policies.resolve import named_policies
from rmm_jax.support import shipping, workers
from rmm_jax.support.workers import Job, Workers
from rmm_jax.tuning import trials

FAIR = "fair:half_spread=0.5,skew=0.5"
RULE = """
import jax.numpy as jnp
import rmm_jax as rmm
from spread_helper import BEHIND

class Count(rmm.Observer):
    each: float = 0.0
    def start(self): return 0.0
    def after_trade(self, memory, sign): return memory + self.each
    def show(self, memory): return {"count": memory}

def quote(view, key):
    return jnp.where(view.count > 30, BEHIND, 0), 0

policy = rmm.offset_policy(quote, rmm.Sensor(observers=(Count(each=1.0),)))
"""


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coins")
    other = {"seed": 1, "mid": 500, "tick": 0.5, "step": 0.001}
    return {"a": write_days(folder / "a", "AAA"), "b": write_days(folder / "b", "BBB", **other)}


@pytest.fixture
def users_rule(tmp_path, monkeypatch):
    """Writes a module and its helper where only this process would look for them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(behind=1):
        (tmp_path / "spread_rule.py").write_text(RULE)
        (tmp_path / "spread_helper.py").write_text(f"BEHIND = {behind}")
        for module in ("spread_rule", "spread_helper"):
            sys.modules.pop(module, None)
        return "spread_rule:policy"

    return write


def figures(result):
    summary = result.summary()
    del summary["events_per_second"], summary["compile_seconds"]
    return summary, result.fills().rows(), result.orders().rows()


class Copying(Executor):
    """Its work is packed as for another process, and done in this one."""

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def legs_of(data, scratch):
    config, idle = rmm.load_config(), lambda share: None
    request = Request(config.market, units_of(config), scratch)
    opened = legs.opened(find_files(data, scratch), request, idle)
    return legs.routed(opened, [parse(idle) for _, parse in legs.parsers(opened)], idle).legs


def columns(tape):
    names = ("time", "kind", "side", "price", "size", "remaining", "suspended", "book_times")
    arrays = [*(getattr(tape, name) for name in names), *tape.book]
    return tape.label, tape.name, tape.gaps, tape.notes, [array.tolist() for array in arrays]


@pytest.mark.parametrize("form", ["changes", "views", "one snapshot", "a day missing"])
def test_legs_give_the_tapes_of_one_long_reading(form, tmp_path, monkeypatch):
    monkeypatch.setattr(play, "WARM_UP_MESSAGES", 500)
    monkeypatch.setattr("rmm_jax.data.levels.cutting.WARM_UP_MESSAGES", 500)
    data = write_days(tmp_path / "coin", "AAA", days=6)
    books = sorted(data.glob("*L2*"))
    if form == "views":
        for file in books:
            rows = pl.read_csv(file).filter(pl.col("amount") > 0).group_by("timestamp")
            price, amount = pl.col("price"), pl.col("amount")
            best = {"bid": price.get(0), "ask": price.get(2)}
            sizes = {"bid_size": amount.get(0), "ask_size": amount.get(2)}
            rows.agg(**best, **sizes).sort("timestamp").write_csv(file.with_name(file.name[-18:]))
            file.unlink()
    if form == "one snapshot":
        for file in books[1:]:
            pl.read_csv(file).with_columns(is_snapshot=False).write_csv(file)
    if form == "a day missing":
        books[2].unlink()
    its_legs = legs_of(data, tmp_path)
    apart = [
        columns(tape) for leg in its_legs for tape in leg.tapes(legs.LegFindings(), lambda _: None)
    ]
    assert apart == [columns(tape) for tape in read_days(data, rmm.load_config())]
    assert len(its_legs) < 6 if form == "one snapshot" else len(its_legs) == len(apart)


@pytest.mark.parametrize("form", ["stocks", "through midnight", "no clears"])
def test_databentos_files_are_cut_where_they_clear_the_book(form, tmp_path, monkeypatch):
    monkeypatch.setattr("rmm_jax.data.databento.cutting.FILES_IN_A_CUT", 2)
    venue, day = (2 if form == "stocks" else 999), 86_400 * plain.SECOND
    for number in range(5):
        rows = plain.mbo_records(plain.random_flow(number), venue=venue)
        if form != "no clears":
            rows.insert(
                0, plain.record(plain.TEN - 60 * plain.SECOND, "R", 0, 0, 0, 0, venue=venue)
            )
        shift = number * day + (5 * day // 24 if form == "stocks" else 0)
        if form == "through midnight":  # each file ends a moment before the next begins
            shift -= plain.TEN - 70 * plain.SECOND
            rows.append(
                plain.record(plain.TEN + day - 80 * plain.SECOND, "T", 0, 1000, 1, 0, venue=venue)
            )
        for row in rows:
            row.update(ts_recv=row["ts_recv"] + shift, ts_event=row["ts_event"] + shift)
            row["order_id"] += number * 10**6
        plain.write_mbo(rows, tmp_path / f"{number}.csv")

    def columns(tape):
        arrays = (tape.time, tape.kind, tape.price, tape.size, tape.entered, *tape.book)
        return tape.label, tape.notes, [array.tolist() for array in arrays]

    its_legs = legs_of(tmp_path, tmp_path)
    apart = [columns(t) for leg in its_legs for t in leg.tapes(legs.LegFindings(), lambda _: None)]
    assert apart == [columns(tape) for tape in read_days(tmp_path, rmm.load_config())]
    assert (len(apart), len(its_legs)) == (5, 1 if form == "no clears" else 3)


def test_lobsters_dates_are_read_apart_and_still_checked_together(tmp_path, caplog):
    for seed, date in ((0, "05"), (1, "06"), (0, "07")):
        plain.write_lobster(plain.random_flow(seed), tmp_path, stem=f"XYZ_2026-01-{date}_1_2")
    assert len(legs_of(tmp_path, tmp_path)) == 3
    hours = {"start": "10:00", "end": "10:01", "episode_seconds": 20}
    result = rmm.backtest(tmp_path, "at-best", executor=Copying(), **hours)
    assert [day["day"] for day in result.days] == ["2026-01-05", "2026-01-06"]
    assert "it is the same day as" in caplog.text


def test_threads_and_copies_give_the_same(paths, caplog):
    times = pl.datetime_range(pl.datetime(2025, 12, 25), pl.datetime(2026, 1, 20), "7s", eager=True)
    wave = np.sin(np.arange(len(times)))
    options = {
        "signals": {"alpha": pl.DataFrame({"time": times, "alpha": wave})},
        "latency": pl.DataFrame({"time": times, "latency": 0.3 + 0.3 * wave}),
        "settings": {"maker.lot_value": 500},
        **HOURS,
    }
    found = []
    with ThreadPoolExecutor(3) as threads, caplog.at_level("INFO"):
        for executor in (None, threads, Copying()):
            caplog.clear()
            result = rmm.backtest(paths, f"{FAIR},alpha=1", executor=executor, **options)
            found.append((figures(result), caplog.messages))
    assert found[0] == found[1] == found[2]


def test_a_users_classes_travel_with_their_fields(users_rule):
    config = rmm.load_config()
    (policy,) = named_policies(users_rule(), config).values()
    rebuild, (packed,) = shipping.WithCode(policy, partial(fingerprint, config=config)).__reduce__()
    expected = fingerprint(policy, config)
    # A process that has the class reuses it, so it must be forgotten as it would be elsewhere.
    shipping.cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID.clear()
    copy = rebuild(packed).value
    assert type(copy.sensor.observers[0]) is not type(policy.sensor.observers[0])
    assert fingerprint(copy, config) == expected and rebuild(packed).value is copy
    (edited,) = named_policies(users_rule(behind=2), config).values()
    assert fingerprint(edited, config) != expected


def test_installed_code_that_differs_on_a_worker_is_refused(monkeypatch):
    policy, digest_of = rmm.load_policy(FAIR), partial(fingerprint, config=rmm.load_config())
    rebuild, arguments = shipping.WithCode(policy, digest_of).__reduce__()
    monkeypatch.setattr(fair, "_FINE", 8.0)
    with pytest.raises(rmm.InputError, match="something else on a worker"):
        rebuild(*arguments)


def test_a_policy_with_a_callback_cannot_be_resumed(paths, tmp_path):
    def quote(view, key):
        return jax.pure_callback(lambda spread: spread, view.spread, view.spread), 0

    with pytest.raises(rmm.InputError, match="cannot be resumed"):
        rmm.backtest(paths, {"model": rmm.offset_policy(quote)}, resume=tmp_path)


def test_the_command_resumes_with_no_report_though_a_signal_grows(rmm, paths, tmp_path):
    words = ["evaluate", "backtest", paths["a"], "--policy", f"{FAIR},alpha=1", *FLAGS, "--json"]
    words += ["--signal", f"alpha={tmp_path / 'alpha.csv'}", "--out", tmp_path / "out"]
    runs = []
    for last in (15, 20):
        times = pl.datetime_range(
            pl.datetime(2026, 1, 1), pl.datetime(2026, 1, last), "1m", eager=True
        )
        signal = pl.DataFrame({"time": times, "alpha": np.sin(np.arange(len(times)))})
        signal.write_csv(tmp_path / "alpha.csv")
        runs.append(rmm(*words, "--resume", "--no-report"))
    (_, first, _), (_, second, told) = runs
    assert first == second != "" and "3 day(s) were kept" in told
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["finished"]


def test_a_worker_of_another_release_is_refused():
    with pytest.raises(rmm.InputError, match="another version"):
        workers._done_elsewhere(b"", "another")


def test_no_more_runs_at_once_than_fits_in_memory(monkeypatch):
    monkeypatch.setattr(workers, "free_memory", lambda: 100)
    running, most, pairs = [], [], threading.Barrier(2, timeout=60)

    def work(advance):
        running.append(1)
        pairs.wait()
        most.append(len(running))
        running.pop()

    with ThreadPoolExecutor(6) as threads, Workers(threads) as spread:
        list(spread.results([Job(work, memory=30)] * 6, print))
    assert max(most) == 2


def test_a_broken_pool_costs_only_time(caplog):
    here = os.getpid()

    def square(number, advance):
        if number == 1 and os.getpid() != here:
            os._exit(1)
        return number**2

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        jobs = [Job(partial(square, number)) for number in range(4)]
        assert list(Workers(pool).results(jobs, print)) == [0, 1, 4, 9]
    assert "a worker died" in caplog.text


def test_a_stopped_run_goes_on_until_something_changes(paths, tmp_path, monkeypatch):
    paths = {name: shutil.copytree(path, tmp_path / name) for name, path in paths.items()}
    played, start, stop_at = [], playing._Player.__init__, [4]

    def counted(player, policies, reader, day, *rest):
        if [len(played)] == stop_at:
            raise KeyboardInterrupt
        played.append((day.tape.symbol, day.tape.label[-1]))
        start(player, policies, reader, day, *rest)

    def run(policy=FAIR, **more):
        played.clear()
        return figures(
            rmm.backtest(paths, {"rule": policy}, resume=tmp_path / "out", **HOURS, **more)
        )

    expected = figures(rmm.backtest(paths, {"rule": FAIR}, **HOURS))
    monkeypatch.setattr(playing._Player, "__init__", counted)
    with pytest.raises(KeyboardInterrupt):
        run()
    stop_at.clear()
    assert run() == expected and played == [("BBB", "6"), ("BBB", "7")]
    assert run(executor=Copying()) == expected and played == []

    run(settings={"b.maker.fee": 1})
    assert [symbol for symbol, _ in played] == ["BBB"] * 3
    run(settings={"a.maker.taker_fee": 0})  # its default, which unless it is set follows the fee
    assert len(played) == 3
    assert run("fair:half_spread=1.5,skew=0.5") != expected and len(played) == 6
    for file in (tmp_path / "out" / "finished").iterdir():
        file.write_bytes(file.read_bytes()[:-1])
    assert run() == expected and len(played) == 6
    (trades,) = paths["a"].glob("*trades*-07_*")
    pl.read_csv(trades)[200:].write_csv(trades)
    assert run() != expected and ("AAA", "7") in played and ("AAA", "5") not in played


def test_a_kept_result_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    Kept.at(tmp_path).put("day", Trap())
    assert Kept.at(tmp_path).get("day") is None and not (tmp_path / "sprung").exists()


def test_a_tuning_is_spread_and_resumed(paths, tmp_path, monkeypatch):
    def tuned(**more):
        options = {"folds": 1, "trials": 128, "settings": {"maker.fee": -5}, **HOURS, **more}
        found = rmm.tune(paths, "fair", "half_spread=0:2", **options)
        return found.summary(), found.means.tolist()

    expected = tuned(resume=tmp_path)
    with ThreadPoolExecutor(2) as threads:
        assert tuned(executor=threads) == tuned(executor=Copying()) == expected
    monkeypatch.setattr(trials, "_totals", None)
    assert tuned(resume=tmp_path) == expected


@pytest.mark.slow
def test_a_real_cluster_that_loses_a_worker(paths, users_rule, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        client, killed = distributed.Client(cluster), []
        before = client.run(os.getpid)
        rule = users_rule()  # after the workers have started, so that they cannot import it

        def progress(title, total, unit):
            def advance(amount):
                if title == "playing" and not killed:
                    busy = next(worker for worker, tasks in client.processing().items() if tasks)
                    os.kill(before[busy], signal.SIGKILL)
                    killed.append(before[busy])

            return nullcontext(advance)

        spread = rmm.backtest(paths, rule, executor=client, progress=progress, **HOURS)
        assert killed and killed[0] not in client.run(os.getpid, on_error="ignore").values()
        assert figures(spread) == figures(rmm.backtest(paths, rule, **HOURS))

        words = ["evaluate", "backtest", *(f"{name}={path}" for name, path in paths.items())]
        words += ["--policy", rule, *FLAGS, "--json", "--cluster", cluster.scheduler_address]
        assert json.loads(run_rmm(*words).stdout)["policies"] == spread.summary()["policies"]
        client.close()


@pytest.mark.slow
def test_on_many_cores_large_files_get_processes(rmm, paths, monkeypatch):
    words = ["evaluate", "backtest", paths["a"], "--policy", FAIR, *FLAGS, "--json", "--workers", 2]
    expected = json.loads(rmm(*words)[1])["policies"]
    monkeypatch.setattr("rmm_jax.cli.workers._CORES_THAT_THREADS_FILL", 1)
    monkeypatch.setattr("rmm_jax.cli.workers._BYTES_WORTH_PROCESSES", 1000)
    monkeypatch.setattr(playing, "_Player", None)  # so this process cannot do the work
    assert json.loads(rmm(*words)[1])["policies"] == expected
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_the_command_starts_a_cluster(paths):
    pytest.importorskip("distributed")
    words = ["evaluate", "backtest", paths["a"], "--policy", FAIR, *FLAGS, "--json"]
    done = run_rmm(*words, "--cluster", "local:1")
    expected = rmm.backtest(paths["a"], FAIR, **HOURS).summary()["policies"]
    assert json.loads(done.stdout)["policies"] == expected and "distributed" not in done.stderr
