"""Reading LOBSTER files as they are found, and what is estimated from them."""

import gzip
import json
import re
import zipfile

import numpy as np
import polars as pl
import py7zr
import pytest
from conftest import CENTS, DATA

import rmm_jax
from rmm_jax.calibration.rates import summarise
from rmm_jax.data import sources
from rmm_jax.data.days import read_days
from rmm_jax.data.tape import clock

FILES = sorted((DATA / "lobster").iterdir())
MESSAGES, BOOK = (path.read_text() for path in FILES)
RATES = ("limit_rate", "market_rate", "cancel_rate")
CALIBRATE = ("calibrate", "lobster", "--trim-minutes", 0)


def pair(folder, messages=MESSAGES, book=BOOK):
    for role, content in (("message", messages), ("orderbook", book)):
        (folder / f"day_{role}.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
    return folder


def result(*paths):
    tape = summarise(paths, 0)
    return tape.estimates(), tape.signs.tolist()


@pytest.fixture(scope="module")
def clean():
    return result(FILES[0])


def edit(text, line, change):
    lines = text.splitlines()
    lines[line - 1] = change(lines[line - 1])
    return "\n".join(lines) + "\n"


def indexed(text):
    return "".join(f"{n},{line}\n" for n, line in enumerate(text.split()))


def test_a_day_by_hand(tmp_path):
    rows = [
        ("0,1,1,100,10000,1", "10200,100,10000,100"),
        ("1,1,2,50,10100,1", "10200,100,10100,50"),  # inside the spread
        ("2,1,3,70,9000,1", "10200,100,10100,50"),  # behind the best
        ("3,4,4,30,10200,-1", "10200,70,10100,50"),  # one buy, in two parts
        ("3,4,5,10,10200,-1", "10200,60,10100,50"),
        ("4,7,0,0,-1,-1", "10200,60,10100,50"),  # a halt, from 4 to 14
        ("9,7,0,0,0,-1", "10200,60,10100,50"),
        ("10,1,6,40,10200,-1", "10200,100,10100,50"),
        ("14,7,0,0,1,-1", "10200,100,10100,50"),
        ("14,6,0,900,10150,-1", "10200,100,10100,50"),  # a cross, and a hidden execution
        ("15,5,0,900,10150,1", "10200,100,10100,50"),
        ("16,3,2,50,10100,1", "10200,100,-9999999999,0"),  # no bid, from 16 to 20
        ("20,1,7,10,10000,1", "10200,100,10000,10"),
        ("21,4,7,5,10000,1", "10200,100,10000,5"),
    ]
    tape = summarise([pair(tmp_path, *map("\n".join, zip(*rows, strict=True)))], 0)
    depth = 200 + 2 * 150 + 110 + 2 * 150 + 110
    assert tape.days[0].sums.sum(1).tolist() == [7, 2 + 3 + 2 + 2, depth, 1, 50, 3, 45, 1, 50]
    assert tape.signs.tolist() == [True, False]


FORMS = {
    "header": lambda text: "a,b,c,d\n" + text,
    "title and header": lambda text: "My data\n\na,b,c,d\n" + text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n,,,\n", 50) + " \n",
    "quotes and spaces": lambda text: "".join(
        '"' + line.replace(",", '", "') + '"\n' for line in text.split()
    ),
    "no last newline": str.rstrip,
    "index column": lambda text: ",a,b\n" + indexed(text),
    "named index": lambda text: "index,a,b\n" + indexed(text),
    "index and no header": indexed,
    "dollars": lambda text: re.sub(r"(?<![.\d])(\d{2,3})(\d\d)00(?=,)", r"\1.\2", text),
    "thousands": lambda text: re.sub(
        r"(?<![.\d])\d{4,}(?![.\d])", lambda m: f'"{int(m[0]):,}"', text
    ),
    "clock times": lambda text: re.sub(r"(?m)^(\d{5})\.", lambda m: f"{clock(int(m[1]))}.", text),
    "trailing commas": lambda text: text.replace("\n", ",\n"),
    "index column and default names": lambda text: ",0,1,2,3\n" + indexed(text),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("block", [2**24, 3001])
def test_files_as_they_are_found(form, block, clean, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", block)
    assert result(pair(tmp_path, messages=FORMS[form](MESSAGES))) == clean
    assert result(pair(tmp_path, book=FORMS[form](BOOK))) == clean


def test_more_columns(clean, tmp_path):
    deep = BOOK.replace("\n", ",9999999999,0,-9999999999,0" * 49 + "\n")
    estimates, signs = result(pair(tmp_path, MESSAGES.replace("\n", ",null\n"), deep))
    assert (estimates, signs) == (pytest.approx(clean[0]), clean[1])


def test_a_price_under_one_tick_points_to_the_order_of_the_columns(tmp_path):
    swapped = re.sub(r"(?m)^((?:[^,]+,){3})\d+,(\d+)", r"\1\2,21", MESSAGES)
    with pytest.raises(ValueError, match=r"price 0\.0021 .* check the order of the columns"):
        next(read_days(pair(tmp_path, swapped), CENTS))


def test_blank_levels_and_a_first_row_that_was_taken_for_names(clean, tmp_path):
    assert result(pair(tmp_path, book=BOOK.replace("\n", ",,,NaN,\n"))) == clean
    renamed = edit(BOOK.replace("\n", ",9999999999,0,-9999999999,0\n"), 1, lambda line: line + ".1")
    (tape,) = read_days(pair(tmp_path, book=renamed), CENTS)
    assert len(tape.time) == BOOK.count("\n")
    one_sided = edit(BOOK, 1, lambda line: ",," + line.split(",", 2)[2])
    assert not next(read_days(pair(tmp_path, book=one_sided), CENTS)).two_sided[0]


@pytest.mark.parametrize("kind", ["merged", "parquet", "two folders", "strays"])
def test_other_ways_to_keep_a_day(kind, clean, tmp_path):
    if kind == "merged":
        rows = map(",".join, zip(MESSAGES.split(), BOOK.split(), strict=True))
        (tmp_path / "day.csv").write_text("\n".join(rows))
    for number, path in enumerate(FILES * (kind != "merged")):
        target = tmp_path / (str(number) if kind == "two folders" else "") / path.name
        target.parent.mkdir(exist_ok=True)
        if kind == "parquet":
            pl.read_csv(path, has_header=False).write_parquet(target.with_suffix(".parquet"))
        else:
            target.write_bytes(path.read_bytes())
        if kind == "strays":
            (tmp_path / path.name.replace("01-02", "01-05")).touch()
            (tmp_path / "notebook.txt").write_text("to do")
    assert result(tmp_path) == clean


@pytest.mark.parametrize("kind", ["upper case", "gz", "zip", "7z"])
def test_names_and_archives_and_many_days(kind, clean, tmp_path_factory):
    tmp_path, later = tmp_path_factory.mktemp("kept"), tmp_path_factory.mktemp("later")
    pair(later, re.sub(r"(?m)^3", "4", MESSAGES))
    names = {path.name: path for path in FILES}
    for path, other in zip(FILES, sorted(later.iterdir()), strict=True):
        names[path.name.replace("01-02", "01-05")] = other
    if kind in ("zip", "7z"):
        with (zipfile.ZipFile if kind == "zip" else py7zr.SevenZipFile)(
            tmp_path / f"data.{kind}", "w"
        ) as archive:
            for name, path in names.items():
                archive.write(path, f"inner/{name}")
    else:
        for name, path in names.items():
            stored = (
                (f"{name}.gz", gzip.compress(path.read_bytes()))
                if kind == "gz"
                else (name.upper(), path.read_bytes())
            )
            (tmp_path / stored[0]).write_bytes(stored[1])
    estimates, signs = result(tmp_path, *tmp_path.iterdir())
    assert [estimates[name] for name in RATES] == pytest.approx([clean[0][name] for name in RATES])
    assert (estimates["seconds"], signs) == (pytest.approx(2 * clean[0]["seconds"]), 2 * clean[1])


@pytest.mark.parametrize(
    ("messages", "book", "cause"),
    [
        (MESSAGES, BOOK.split("\n", 1)[1], "has no partner"),
        (BOOK, MESSAGES, "swapped"),
        (MESSAGES, "\n".join(BOOK.split()[::-1]), "do not match"),
        (
            edit(MESSAGES, 50, lambda line: "1" + line[1:]),
            BOOK,
            "message.csv, line 50: time runs backwards",
        ),
        ("\n\n" + edit(MESSAGES, 50, lambda line: "x" + line), BOOK, "message.csv, line 52: 'x3"),
        (
            MESSAGES,
            edit(BOOK, 7, lambda line: line.replace("00,", "50,", 1)),
            "orderbook.csv, line 7: the price",
        ),
        (edit(MESSAGES, 1, lambda line: "x" + line), BOOK, "message.csv, line 1: 'x3"),
        (MESSAGES[:-9], BOOK, "last line is cut off"),
        (
            MESSAGES,
            BOOK.replace("\n", ",9999999999,0,-9999999999,0\n")[:-9],
            "last line is cut off",
        ),
        (*("\n".join(text.split()[:20]) for text in (MESSAGES, BOOK)), "too few events"),
        (*("\n".join(text.split()[::2]) for text in (MESSAGES, BOOK)), "rows are missing"),
        ("", BOOK, "no rows"),
        (b"PK\x03\x04\x00\x00", BOOK, "not a text file"),
    ],
    ids=range(13),
)
def test_faults_are_named(refusal, tmp_path, messages, book, cause):
    message = refusal(*CALIBRATE, pair(tmp_path, messages, book))
    assert cause in message
    assert "day_" in message


def test_a_missing_partner_a_cut_archive_and_nothing_left(refusal, tmp_path):
    assert "--trim-minutes 0" in refusal("calibrate", "lobster", pair(tmp_path))
    (tmp_path / "day_orderbook.csv").unlink()
    assert "has no partner" in refusal(*CALIBRATE, tmp_path / "day_message.csv")
    (tmp_path / "day_orderbook.csv.gz").write_bytes(gzip.compress(BOOK.encode())[:-99])
    assert "cannot read" in refusal(*CALIBRATE, tmp_path)


def test_replayed_signs_wrap_round_and_are_not_called_independent(rmm, clean):
    flow, signs = f"replay:{FILES[0]}", np.array(clean[1])
    plans = [
        np.array(
            rmm_jax.schedule(
                rmm_jax.make_flow(flow, rmm_jax.load_config()),
                rmm_jax.episode_key(0, k),
                2 * len(signs),
            )
        )
        for k in (0, 1)
    ]
    offsets = [
        [k for k in range(len(signs)) if np.array_equal(plan, np.tile(np.roll(signs, -k), 2))]
        for plan in plans
    ]
    assert len(offsets[0]) == len(offsets[1]) == 1
    assert offsets[0] != offsets[1]
    _, out, err = rmm(
        "evaluate", "compare", "--policy", "at-best", "never-trade", "--flow", flow, "--json"
    )
    summary = json.loads(out)
    assert "so it repeats" in err
    assert summary["policies"][0]["sem_pnl"] == summary["policies"][0]["sd_pnl"]
    assert summary["pairs"][0]["wilcoxon_p_value"] is summary["pairs"][0]["t_p_value"] is None
