"""Which days a set of files holds, and Databento's files in each of their forms."""

import shutil
from types import SimpleNamespace

import databento_dbn as dbn
import numpy as np
import plain_tape as plain
import polars as pl
import pytest
from conftest import CENTS, SHARED, needs_samples
from plain_tape import BID, SECOND, TEN, binary, random_flow

from rmm_jax import InputError
from rmm_jax.calibration.rates import summarise
from rmm_jax.data import sources
from rmm_jax.data.days import read_days

FLOW = random_flow(0)
ROWS = plain.mbo_records(FLOW)
FRAME = pl.DataFrame(ROWS)
TIMES = pl.col("ts_recv", "ts_event").cast(pl.Datetime("ns", "UTC"))
PRETTY = FRAME.with_columns(TIMES, pl.col("price") / 1e9)


def contents(path, **options):
    columns = ("time", "kind", "side", "price", "size", "entered", "prices", "sizes", "complete")
    return [[getattr(t, c).tolist() for c in columns] for t in read_days(path, CENTS, **options)]


def parquet(frame, path):
    frame.write_parquet(path)
    return path


FORMS = {
    "tape.dbn": lambda: binary(ROWS),
    "tape.dbn.zst": lambda: sources.zstd.compress(binary(ROWS)),
    "pretty.csv": lambda: PRETTY.write_csv(datetime_format="%Y-%m-%dT%H:%M:%S%.9fZ").encode(),
    "new_york.csv": lambda: (
        PRETTY.with_columns(TIMES.dt.convert_time_zone("America/New_York"))
        .with_row_index("")
        .write_csv(datetime_format="%Y-%m-%d %H:%M:%S%.9f%:z", line_terminator="\r\n")
        .encode("utf-16")
    ),
    "semicolons.csv": lambda: PRETTY.write_csv(separator=";", decimal_comma=True).encode(),
    "raw.csv.zst": lambda: sources.zstd.compress(FRAME.write_csv().encode()),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return contents(plain.write_mbo(ROWS, tmp_path_factory.mktemp("mbo") / "raw.csv"))


@pytest.mark.parametrize("name", [*FORMS, "raw.parquet", "pretty.parquet"])
def test_every_form_of_databento_gives_the_same_tape(name, clean, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 20_001)
    if name in FORMS:
        (tmp_path / name).write_bytes(FORMS[name]())
    else:
        parquet(FRAME if "raw" in name else PRETTY, tmp_path / name)
    assert contents(tmp_path) == clean


def test_both_vendors_give_the_same_rates(tmp_path):
    lobster = summarise(plain.write_lobster(FLOW, tmp_path / "lobster"), 0)
    databento = summarise(plain.write_mbo(ROWS, tmp_path / "tape.csv"), 0)
    assert databento.estimates() == pytest.approx(lobster.estimates())
    assert databento.signs.tolist() == lobster.signs.tolist()


def test_several_symbols_and_days_in_one_file(clean, tmp_path):
    rows = sorted(
        ROWS + plain.mbo_records(random_flow(1), symbol="ABC"), key=lambda r: r["ts_recv"]
    )
    rows += [plain.record(TEN + 86_400 * SECOND, "A", BID, 900, 5, 10**6)]
    (tmp_path / "both.dbn").write_bytes(binary(rows))
    first, second = contents(tmp_path, symbol="xyz")
    assert [first] == clean
    assert sum(second[7][0][0]) == sum(first[7][-1][0]) + 5  # the bids rest overnight
    with pytest.raises(InputError, match=r"several symbols \(ABC, XYZ\)"):
        contents(tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: binary(ROWS, dbn.Schema.OHLCV_1M), "schema ohlcv-1m"),
        (lambda: FRAME.drop("order_id").write_csv().encode(), "lacks order_id"),
        (lambda: binary(ROWS)[:-9], "cut off"),
        (lambda: FRAME.write_csv().encode()[:-20], "cut off"),
        (lambda: FRAME.reverse().write_csv().encode(), "time runs backwards"),
        (lambda: FRAME.write_csv().replace(",A,", ",X,", 1).encode(), "'X' is not a valid"),
        (lambda: FRAME.with_columns(pl.col("price") * 25).write_csv().encode(), "multiple of 0.25"),
    ],
)
def test_a_faulty_databento_file_is_named(content, cause, tmp_path):
    (tmp_path / "tape").write_bytes(content())
    with pytest.raises(InputError, match=cause):
        contents(tmp_path)


def test_a_file_with_no_snapshot_is_read_with_a_warning(rmm, tmp_path):
    cut = plain.write_mbo(ROWS[200:], tmp_path / "cut.csv")
    status, _, err = rmm("calibrate", "databento", cut, "--trim-minutes", 0)
    assert (status, "starts with no snapshot" in err) == (0, True)


def test_a_day_counts_once_whatever_its_name_depth_or_length(tmp_path):
    plain.write_lobster(FLOW, tmp_path, 1)
    plain.write_lobster(FLOW, tmp_path, 5, stem="XYZ_2026-01-06_")
    plain.write_lobster(SimpleNamespace(events=FLOW.events[100:400]), tmp_path, 5, stem="cut")
    plain.write_lobster(random_flow(1), tmp_path / "other", 1)  # a namesake, and another day
    shapes = [tape.prices.shape for tape in read_days(tmp_path, CENTS)]
    assert (len(shapes), shapes[0]) == (2, (len(FLOW.events), 2, 5))

    folder = tmp_path / "databento"
    folder.mkdir()
    shutil.copy(plain.write_mbo(ROWS, folder / "a.csv"), folder / "a (1).csv")
    (folder / "b.dbn").write_bytes(binary(ROWS))
    assert len(contents(folder)) == 1


@pytest.mark.parametrize(("stems", "factor"), [(("ABC", "XYZ"), 1), (("first", "second"), 3)])
def test_two_stocks_are_refused_by_name_or_by_price(stems, factor, tmp_path):
    plain.write_lobster(FLOW, tmp_path, stem=stems[0])
    other = plain.Flow()
    other.add(0, BID, 1000 * factor, 1), other.add(1, -BID, 1001 * factor, 1)
    plain.write_lobster(other, tmp_path, stem=stems[1])
    with pytest.raises(InputError, match=f"{stems[0]}.*{stems[1]}"):
        contents(tmp_path)


def test_a_half_days_evening_is_not_trading(tmp_path):
    flow = random_flow(0)
    flow.other(3 * 3600 + 0.2, "cross")
    flow.add(5.9 * 3600, BID, 900, 1)
    (tape,) = read_days(plain.write_lobster(flow, tmp_path / "lobster"), CENTS)
    assert tape.trimmed(3600) == (10.5 * 3600, 12 * 3600)

    christmas_eve = -12 * 86_400 * SECOND
    rows = [
        plain.record(christmas_eve + h * 3600 * SECOND, "A", BID, 9, 1, h, venue=2) for h in (9, 21)
    ]
    (tape,) = read_days(plain.write_mbo(rows, tmp_path / "tape.csv"), CENTS)
    assert tape.trimmed(3600) == (15.5 * 3600, 17 * 3600)  # in UTC


@pytest.mark.parametrize("vendor", ["lobster", "databento"])
def test_rounded_times_are_pointed_out(vendor, rmm, tmp_path):
    flow = SimpleNamespace(events=[e._replace(time=e.time // SECOND * SECOND) for e in FLOW.events])
    if vendor == "lobster":
        plain.write_lobster(flow, tmp_path)
    else:
        plain.write_mbo(plain.mbo_records(flow), tmp_path / "tape.csv")
    status, _, err = rmm("calibrate", vendor, tmp_path, "--trim-minutes", 0)
    assert (status, "rounded to 1 s" in err) == (0, True)


@needs_samples
def test_the_rebuilt_book_is_the_vendors_own():
    folder = SHARED / "databento"
    (tape,) = read_days(folder / "arl-xnas-20250717.mbo.csv", CENTS)
    sequence = pl.read_csv(folder / "arl-xnas-20250717.mbo.csv")["sequence"].to_numpy()
    theirs = pl.read_csv(folder / "arl-xnas-20250717.mbp-10.csv", infer_schema_length=None)
    theirs = theirs.unique("sequence", keep="last", maintain_order=True).fill_null(0)
    rows = np.searchsorted(sequence, theirs["sequence"], side="right") - 1
    assert (len(sequence), len(rows)) == (len(tape.time), 3360)
    for side, name in enumerate(("bid", "ask")):
        prices, sizes = (theirs.select(f"^{name}_{what}_.*$").to_numpy() for what in ("px", "sz"))
        assert np.array_equal(tape.prices[rows, side, :10], np.rint(100 * prices))
        assert np.array_equal(tape.sizes[rows, side, :10], sizes)
