"""Files that could give a wrong number in silence: each kind, on files made here."""

# ruff: noqa: E501 - the table of hours reads best with a case on each line

import bz2
import datetime
import gzip
import json
import lzma
import tarfile
import zipfile

import lz4.frame
import numpy as np
import plain_tape as plain
import polars as pl
import pytest
from conftest import CENTS, SHARED, needs_samples
from plain_tape import ASK, BID, SECOND

import rmm_jax as rmm
from rmm_jax.data import sources, spool
from rmm_jax.data.days import read_days
from rmm_jax.data.hours import checked_hours, find_windows
from rmm_jax.data.tape import Kind, clock

FLOW = plain.random_flow(0)
ROWS = plain.mbo_records(FLOW)


def at(utc):
    moment = datetime.datetime.fromisoformat(utc).replace(tzinfo=datetime.UTC)
    return round(moment.timestamp()) * SECOND - plain.MIDNIGHT


def quiet(first, last, venue, every=600):
    """A book of one bid and one ask, and a record now and then."""
    rows = [(at(first), "A", BID, 1000, 60, 1), (at(first), "A", ASK, 1004, 60, 2)]
    times = [*range(at(first), at(last), every * SECOND), at(last)]
    return [plain.record(*row, venue=venue) for row in rows + [(t, "N", 0, 0, 0, 0) for t in times]]


def hours_played(path, start=None, end=None, seconds=1800):
    """For each day that has any: its label, its first start, its last end, and its episodes."""
    hours, days = checked_hours(start, end, seconds), []
    for tape in read_days(path, CENTS, hours=hours):
        if len(starts := find_windows(tape, hours).starts):
            days.append(f"{tape.label} {clock(starts[0])[:5]}-{clock(starts[-1] + seconds)[:5]}")
            days[-1] += f" {len(starts)}"
    return days


def contents(path, **options):
    columns = ("time", "kind", "side", "price", "size", "entered", "prices", "sizes", "complete")
    return [[getattr(t, c).tolist() for c in columns] for t in read_days(path, CENTS, **options)]


@pytest.mark.parametrize(
    ("venue", "first", "last", "asked", "expected"),
    [
        # Nasdaq in winter and in summer, and NYSE Arca on a half day.
        (2, "2025-01-10 09:00", "2025-01-11 01:00", (), ["2025-01-10 14:30-21:00 13"]),
        (2, "2025-07-10 08:00", "2025-07-11 00:00", (), ["2025-07-10 13:30-20:00 13"]),
        (43, "2024-11-29 09:00", "2024-11-29 22:00", (), ["2024-11-29 14:30-18:00 7"]),
        (2, "2025-01-10 09:00", "2025-01-11 03:00", ("23:00", "02:00"), ["2025-01-10 23:00-01:00 4"]),
        (2, "2025-01-10 09:00", "2025-01-11 01:00", ("13:00", None), ["2025-01-10 13:00-21:00 16"]),
        # 4 July, and the day of mourning of 9 January 2025.
        (2, "2025-07-04 08:00", "2025-07-04 23:00", (), []),
        (9, "2025-01-09 12:00", "2025-01-09 21:00", ("15:00", "16:00"), []),
        # CME's daily break, and its weekend.
        (1, "2025-07-17 20:00", "2025-07-18 01:00", (), ["2025-07-17 20:00-21:00 2", "2025-07-18 22:00-01:00 6"]),
        (1, "2025-07-17 20:00", "2025-07-17 23:00", ("20:30", "22:30"), ["2025-07-17 20:30-21:00 1", "2025-07-18 22:00-22:30 1"]),
        (1, "2025-01-17 21:00", "2025-01-20 00:00", (), ["2025-01-17 21:00-22:00 2", "2025-01-20 23:00-24:00 2"]),
        # Eurex, Brent, and Tokyo with its lunch.
        (101, "2025-03-04 05:00", "2025-03-04 22:00", (), ["2025-03-04 07:00-21:00 28"]),
        (57, "2025-03-04 22:00", "2025-03-05 02:00", (), ["2025-03-04 22:00-23:00 2", "2025-03-05 01:00-02:00 2"]),
        (143, "2025-03-04 00:00", "2025-03-04 07:00", (), ["2025-03-04 00:00-06:30 11"]),
        # A venue that is not known never closes.
        (999, "2025-03-01 23:00", "2025-03-02 01:00", (), ["2025-03-01 23:00-24:00 2", "2025-03-02 00:00-01:00 2"]),
        (999, "2025-03-01 22:00", "2025-03-02 02:00", ("23:15", "00:45"), ["2025-03-01 23:15-00:45 3"]),
    ],
)  # fmt: skip
def test_the_hours_that_are_traded(venue, first, last, asked, expected, tmp_path):
    path = plain.write_mbo(quiet(first, last, venue, every=700), tmp_path / "tape.csv")
    assert hours_played(path, *asked) == expected


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return contents(plain.write_mbo(ROWS, tmp_path_factory.mktemp("whole") / "tape.csv"))


@pytest.mark.parametrize("overlap", [0, 150])
def test_a_day_is_the_same_however_its_files_were_cut(overlap, whole, tmp_path):
    inside_a_packet = next(k for k in range(300, 900) if ROWS[k]["action"] == "F")
    cuts = [0, inside_a_packet, 800, len(ROWS)]
    for name, start, stop in zip("cba", cuts, cuts[1:], strict=False):
        while overlap and start and ROWS[start - 1]["ts_recv"] == ROWS[start]["ts_recv"]:
            start -= 1
        plain.write_mbo(ROWS[start : stop + overlap], tmp_path / f"{name}.csv")
    assert contents(tmp_path) == whole


def test_a_lobster_day_in_two_files_and_a_hole_between_two(tmp_path):
    one = contents(plain.write_lobster(FLOW, tmp_path / "one"))
    for stem, events in (("b", FLOW.events[:400]), ("a", FLOW.events[400:])):
        part = type("Part", (), {"events": events})
        plain.write_lobster(part, tmp_path / "two", stem=f"XYZ_2026-01-05_{stem}")
    assert contents(tmp_path / "two") == one

    for hour in (15, 19):
        rows = quiet(f"2025-03-04 {hour}:00", f"2025-03-04 {hour + 1}:00", 2)
        clear = rows[0] | {"action": "R", "side": "N"}
        plain.write_mbo([clear, *rows], tmp_path / "one" / f"{hour}.csv")
    assert hours_played(list((tmp_path / "one").glob("??.csv"))) == ["2025-03-04 15:00-20:00 4"]


def test_every_second_of_the_data_is_accounted_for(rmm, tmp_path):
    path = plain.write_mbo(quiet("2025-01-10 14:00", "2025-01-11 02:00", 2), tmp_path / "tape.csv")
    words = ("evaluate", "backtest", path, "--policy", "at-best", "--episode-seconds", 14_400)
    _, out, err = rmm(*words, "--json")
    (day,) = json.loads(out)["days"]
    assert (day["played_seconds"], day["left_out_seconds"]) == (
        4 * 3600,
        {
            "outside the hours": 16_200,
            "the venue was closed": 3600,
            "too short for a whole episode": 9000,
        },
    )
    assert "played 04:00:00 of the data's 12:00:00 (33%)" in err


def bought(steps, tmp_path, venue=2, begins="2025-03-04 15:00", **settings):
    """A bid of 100 joins 60 shares at 1000 for one second. Steps are (seconds, record...)."""
    rows = quiet(begins, begins, venue)
    rows += [plain.record(at(begins) + round(s * SECOND), *step, venue=venue) for s, *step in steps]
    rows.append(
        plain.record(
            max(rows[-1]["ts_recv"] - plain.MIDNIGHT, at(begins) + SECOND),
            "N",
            0,
            0,
            0,
            0,
            venue=venue,
        )
    )
    config = rmm.load_config("default", {"maker.delay_seconds": 0.1} | settings)
    start = at(begins) // SECOND % 86_400
    window = {"start": start, "end": start + 1, "episode_seconds": 1}
    result = rmm.backtest(
        plain.write_mbo(rows, tmp_path / "t.csv"), "offset:0,withdraw", config, **window
    )
    (row,) = result.summary()["policies"]
    return row["shares_traded"], row["total_pnl"]


SELL = [(0.5, "T", ASK, 1000, 90, 0, 0), (0.5, "F", BID, 1000, 60, 1, 0)]
BEHIND = [(0.2, "A", BID, 999, 5, 8), (0.3, "A", BID, 1000, 30, 9), (0.4, "F", BID, 1000, 30, 9)]


@pytest.mark.parametrize(
    ("steps", "shares"),
    [
        ([*SELL, (0.5, "T", 0, 1000, 25, 0, 128)], 25),  # a hidden trade after a fill
        ([(0.5, "T", 0, 1000, 25, 0, 0), *SELL, (0.5, "N", 0, 0, 0, 0, 128)], 25),  # and before one
        ([(0.5, "T", 0, 1000, 25, 0, 0), (0.5, "F", BID, 1000, 25, 1, 128)], 0),
        ([*SELL, (0.5, "F", BID, 1000, 30, 77, 128)], 30),  # an order that was never listed
        ([*SELL, (0.5, "F", ASK, 1000, 90, 77, 128)], 0),  # the seller's own fill
        ([(0.1, "A", BID, 0.01, 5, 7), *BEHIND, (0.6, "C", BID, 0.01, 5, 7)], 30),  # a stray
        ([(0.1, "A", ASK, 3e8, 5, 7), (0.1, "A", 0, 1003, 5, 6), *BEHIND], 30),
        ([(0.1, "A", BID, 998, 4 * 10**9, 7), (0.1, "A", BID, 998, 10**9, 6), *BEHIND], 30),
        ([(0.05, "A", BID, 1000, 2 * 10**9, k) for k in (5, 6, 7)] + BEHIND, 30),
        (
            [
                (0.2, "A", BID, 999, 5, 8),
                (-5, "N", 0, 0, 0, 0, 136),
                (9, "N", 0, 0, 0, 0, 136),
                *BEHIND[1:],
            ],
            30,
        ),
    ],
)
def test_what_the_records_mean(steps, shares, tmp_path):
    assert bought(steps, tmp_path)[0] == shares


def test_an_auctions_print_fills_nobody(tmp_path):
    steps = [(0.5, "T", 0, 1000, 5000, 0)]
    assert bought(steps, tmp_path, 43, "2025-03-04 21:00")[0] == 0
    assert bought(steps, tmp_path, 43, "2025-03-04 20:00")[0] == 100


def test_a_halt_puts_the_closing_off_until_there_is_a_price(tmp_path, caplog):
    filled, gone = (0.3, "T", 0, 1000, 100, 0), (0.6, "C", BID, 1000, 60, 1)
    assert bought([filled, gone, (7, "A", BID, 900, 5, 9), (8, "A", BID, 950, 5, 8)], tmp_path) == (
        100,
        -100,
    )
    assert "stands in" not in caplog.text
    assert bought([filled, gone], tmp_path) == (100, 0) and "stands in" in caplog.text


def written(frame, path):
    frame.write_csv(path)
    return path


def test_forms_that_give_the_same_tape(whole, tmp_path):
    away = plain.record(ROWS[50]["ts_recv"] - plain.MIDNIGHT, "T", 0, 990, 500, 0, venue=84)
    assert contents(plain.write_mbo([*ROWS[:51], away, *ROWS[51:]], tmp_path / "a.csv")) == whole
    header = ("ts_event", "rtype", "publisher_id", "instrument_id")
    lines = (
        {"hd": {name: row[name] for name in header}}
        | {
            k: str(v) if k in ("ts_recv", "price", "order_id") else v
            for k, v in row.items()
            if k not in header
        }
        for row in ROWS
    )
    (tmp_path / "b.json.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, lines)).encode()))
    assert contents(tmp_path / "b.json.gz") == whole
    long = pl.DataFrame(ROWS).with_columns(pl.col("order_id").cast(pl.UInt64) + 2**63)
    assert contents(written(long, tmp_path / "c.csv")) == whole


@pytest.mark.parametrize("ticks", [7 * 10**7, 2 * 10**8])
def test_large_prices_as_decimals(ticks, whole, tmp_path):
    frame = pl.DataFrame(ROWS).with_columns(pl.col("price") / 1e9 + ticks / 100)
    (tape,) = read_days(written(frame, tmp_path / "tape.csv"), CENTS)
    assert (tape.prices - ticks * (tape.sizes > 0)).tolist() == whole[0][6]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (pl.lit("6.41262E+12").alias("order_id"), "6.41262E.12 was rounded"),
        (pl.col("order_id") * 10**4 + 10**18, "was rounded"),
        (pl.lit("1.76761E+18").alias("ts_recv"), "was rounded"),
        (pl.col("price") + 5 * 10**6, "not whole ticks of 0.01"),
        (pl.col("flags") * 0, "F_LAST"),
        (pl.col("publisher_id") + pl.col("order_id") % 2, "several venues"),
    ],
)
def test_what_cannot_be_read_exactly_is_refused(change, cause, tmp_path):
    with pytest.raises(rmm.InputError, match=cause):
        contents(written(pl.DataFrame(ROWS).with_columns(change), tmp_path / "tape.csv"))


def test_fractional_sizes_and_an_unset_tick_are_read_exactly(tmp_path):
    frame = pl.DataFrame(ROWS).with_columns(pl.col("size") / 100, pl.col("price") * 25 // 1000)
    (plain_tape,) = read_days(written(pl.DataFrame(ROWS), tmp_path / "plain.csv"), CENTS)
    (tape,) = read_days(written(frame, tmp_path / "tape.csv"), rmm.load_config())
    assert tape.units[:2] == (0.00025, 0.01)
    assert np.array_equal(tape.sizes, plain_tape.sizes)
    assert np.array_equal(tape.prices, plain_tape.prices)
    with pytest.raises(rmm.InputError, match=r"set market.tick_size to 0.00025$"):
        list(read_days(tmp_path / "tape.csv", CENTS))


def test_doubtful_data_gets_a_warning(tmp_path, caplog):
    written(pl.DataFrame(ROWS).with_columns(pl.col("flags") | 4), tmp_path / "tape.csv")
    (tmp_path / "condition.json").write_text('[{"date": "2026-01-05", "condition": "degraded"}]')
    contents(tmp_path / "tape.csv")
    assert "F_MAYBE_BAD_BOOK" in caplog.text and "2026-01-05 degraded" in caplog.text


def test_a_symbol_that_moves_to_another_instrument(tmp_path):
    rows, spans = [], {"AAA": [], "BBB": []}
    for day, numbers in ((4, (7, 8)), (5, (8, 7))):
        first, last = (
            ("2025-03-04 23:00", "2025-03-04 23:59:59")
            if day == 4
            else ("2025-03-05 00:00", "2025-03-05 01:00")
        )
        for (symbol, own), number in zip(spans.items(), numbers, strict=True):
            own.append((datetime.date(2025, 3, day), datetime.date(2025, 3, day + 1), number))
            shift = {"AAA": 0, "BBB": 500}[symbol] + day
            rows += [
                r
                | {
                    "instrument_id": number,
                    "price": r["price"] + shift * 10**7,
                    "order_id": r["order_id"] + 10 * day,
                }
                for r in quiet(first, last, 1)
            ]
    (tmp_path / "t.dbn").write_bytes(
        plain.binary(sorted(rows, key=lambda r: r["ts_recv"]), spans=spans)
    )
    (tape,) = read_days(tmp_path, CENTS, "AAA")
    assert set(tape.price[tape.kind == Kind.ADD]) == {1004, 1008, 1005, 1009}
    assert tape.prices[-1, :, :2].tolist() == [[1005, 0], [1009, 0]]
    starts = find_windows(tape, checked_hours("23:10", "01:00", 1200)).starts
    assert list(map(clock, starts)) == ["23:10:00", "23:30:00", "00:10:00", "00:30:00"]


def test_a_day_past_the_limit_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MAX_EVENTS", 500)
    monkeypatch.setattr(spool.Spool, "take", None)
    for path in (
        plain.write_mbo(ROWS, tmp_path / "t.csv"),
        plain.write_lobster(FLOW, tmp_path / "l"),
    ):
        with pytest.raises(rmm.InputError, match="limit for one day: 500 events"):
            contents(path)


@pytest.fixture(scope="module")
def lobster(tmp_path_factory):
    folder = plain.write_lobster(FLOW, tmp_path_factory.mktemp("lobster"), levels=2)
    return sorted(folder.iterdir()), contents(folder)


PACKERS = {"bz2": bz2, "xz": lzma, "zst": sources.zstd, "lz4": lz4.frame, "GZ": gzip}


@pytest.mark.parametrize("kind", [*PACKERS, "tar", "tar.gz", "tar.xz", "zip in a zip"])
def test_every_usual_compression(kind, lobster, tmp_path):
    files, expected = lobster
    if kind in PACKERS:
        for file in files:
            (tmp_path / f"{file.name}.{kind}").write_bytes(
                PACKERS[kind].compress(file.read_bytes())
            )
    elif kind.startswith("tar"):
        with tarfile.open(tmp_path / f"day.{kind}", f"w:{kind[4:]}") as archive:
            archive.add(files[0].parent, "./day")
    else:
        for name, members in (("inner.zip", files), ("outer.zip", [tmp_path / "inner.zip"])):
            with zipfile.ZipFile(tmp_path / name, "w") as archive:
                for file in members:
                    archive.write(file, file.name)
        (tmp_path / "inner.zip").unlink()
    assert contents(tmp_path) == expected


def test_litter_is_passed_over(lobster, tmp_path):
    (messages, book), expected = lobster
    stem = messages.stem
    litter = (f".ipynb_checkpoints/{stem}-checkpoint.csv", f"__MACOSX/{stem}.csv", f"._{stem}.csv")
    litter += (f"~${stem}.csv", f"{stem}.csv~", f"{stem}.csv.bak", f"{stem}.csv:Zone.Identifier")
    for name in (*litter, f"{stem} - Copy.csv", f"{stem} (1).csv", "Thumbs.db", messages.name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(messages.read_bytes())
    (tmp_path / book.name).write_bytes(book.read_bytes())
    assert contents(tmp_path) == expected


@pytest.mark.parametrize("spelling", ["{}_{}_{}", "{} {} L{}", "{0}{2}_{1}"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_columns_in_any_order_under_a_header(spelling, suffix, lobster, tmp_path):
    words = [
        (side, what, k) for k in (1, 2) for side in ("Ask", "Bid") for what in ("Price", "Volume")
    ]
    headers = (
        ["Time", "Event Type", "OrderID", "Size", "Price", "Direction"],
        [spelling.format(*w) for w in words],
    )
    for file, names in zip(lobster[0], headers, strict=True):
        frame = pl.read_csv(file, has_header=False, new_columns=names)
        frame = frame.select(np.random.default_rng(0).permutation(names).tolist())
        getattr(frame, f"write_{suffix}")(tmp_path / f"{file.stem}.{suffix}")
    assert contents(tmp_path) == lobster[1]


def test_a_stray_level_and_a_huge_one_in_a_lobster_book(tmp_path):
    flow = plain.Flow()
    for side, price, size in (
        (BID, 0.01, 5),
        (BID, 1000, 5),
        (ASK, 1004, 3 * 10**9),
        (BID, 999, 5),
    ):
        flow.add(0, side, price, size)
    (tape,) = read_days(plain.write_lobster(flow, tmp_path, levels=3), CENTS)
    assert tape.prices[-1].tolist() == [[1000, 999, 0], [1004, 0, 0]]
    assert (tape.kind[0], tape.sizes[-1, 1, 0]) == (Kind.NOTHING, 2**31 - 1)


def test_money_that_is_not_zero_never_prints_as_zero(rmm, tmp_path):
    rows = quiet("2025-03-04 15:00", "2025-03-04 15:00:02", 1, every=1)
    rows.insert(3, plain.record(at("2025-03-04 15:00") + SECOND // 2, "A", BID, 1001, 1, 5))
    rows.insert(4, plain.record(at("2025-03-04 15:00") + SECOND // 2, "T", 0, 1000, 1, 0))
    small = pl.DataFrame(rows).with_columns(pl.col("price") / 1e9 / 200)
    words = ("--market.tick_size", 0.00005, "--episode-seconds", 2, "--policy", "at-best")
    assert (
        " 0.000050 " in rmm("evaluate", "backtest", written(small, tmp_path / "t.csv"), *words)[1]
    )


@needs_samples
@pytest.mark.parametrize(
    ("path", "flags", "expected"),
    [
        ("winter-evening/in.csv", "--episode-seconds 300", (72, 0)),
        ("arca-no-session/in.csv", "", (6, 0)),
        ("closed-market-counted", "--episode-seconds 300", (1, 200)),
        ("over-midnight", "--episode-seconds 300 --from 23:00 --to 01:00", (24, 200)),
        ("split-day/parts", "", (2, 60)),
        ("ids-change-by-day/in.dbn", "--symbol AAA", (2, 30)),
        ("level-size-overflow", "", (1, 200)),
        *[
            (f"{name}/in.csv", "", (1, 60))
            for name in ("hidden-in-sweep", "fill-of-unlisted-order")
        ],
        *[
            (name, "", (1, 60))
            for name in ("off-market-trade", "json", "sub-penny-bid", "million-dollar-ask")
        ],
    ],
)
def test_the_shared_faults(path, flags, expected, rmm):
    words = ("--policy", "at-best", "--episode-seconds", 10, "--json", *flags.split())
    summary = json.loads(rmm("evaluate", "backtest", SHARED / "faults" / path, *words)[1])
    assert (summary["episodes"], summary["policies"][0]["shares_traded"]) == expected


@needs_samples
@pytest.mark.parametrize("folder", ["book-bid-first", "bz2", "jupyter-checkpoint-one"])
def test_the_shared_awkward_folders(folder):
    assert contents(SHARED / "awkward" / folder) == contents(SHARED / "awkward" / "clean")
