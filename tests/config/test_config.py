import re
import subprocess
import sys
from dataclasses import asdict

import pytest
from conftest import DATA, ROOT

import rmm_jax as rmm
from rmm_jax.config.loading import flatten, presets, save_config
from rmm_jax.learning.setup import with_sizes
from rmm_jax.support.files import read_csv, write_atomically, write_csv
from rmm_jax.training.study import read_study

TEXT = '# λ, tuned\nextends = "published"\n\n[market]\nlimit_rate = 0.07\n'


@pytest.mark.parametrize("preset", presets())
def test_every_preset_builds_and_saves(preset, tmp_path):
    config = rmm.load_config(preset)
    assert all(rmm.training_setup(config, stage).plan.agent.feature_names for stage in "ABC")
    save_config(tmp_path / "copy.toml", config)
    assert rmm.load_config(tmp_path / "copy.toml") == config


@pytest.mark.parametrize("path", sorted((ROOT / "studies").glob("*.toml")), ids=lambda p: p.stem)
def test_every_study_has_all_its_results(path):
    study = read_study(path)
    wanted = {
        (variant.name, seed, *evaluation)
        for variant in study.variants
        for seed in variant.seeds
        for evaluation in study.evaluations
    }
    assert {tuple(row.values())[:5] for row in read_csv(path.with_suffix(".csv"))} == wanted


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1253"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(encoding, newline, tmp_path):
    (tmp_path / "own.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert rmm.load_config(tmp_path / "own.toml") == rmm.load_config(
        "published", {"market.limit_rate": 0.07}
    )


def test_a_file_extends_its_neighbour_but_not_itself(tmp_path):
    (tmp_path / "base.toml").write_text(TEXT, encoding="utf-8")
    (tmp_path / "child.toml").write_text('extends = "base.toml"\nmarket.levels = 60')
    market = rmm.load_config(tmp_path / "child.toml").market
    assert (market.limit_rate, market.levels, market.cancellation) == (0.07, 60, "shared")
    (tmp_path / "base.toml").write_text('extends = "child.toml"')
    with pytest.raises(rmm.InputError, match="extends itself"):
        rmm.load_config(tmp_path / "child.toml")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\n", "is empty"),
        ('extends = ""', "no preset or file ''"),
        ('format_version = "1"', "must be a whole number"),
        ("format_version = 2", "upgrade"),
    ],
)
def test_a_faulty_file_is_named(text, cause, tmp_path):
    (tmp_path / "own.toml").write_text(text)
    with pytest.raises(rmm.InputError, match=cause):
        rmm.load_config(tmp_path / "own.toml")


@pytest.mark.core
def test_format_version_1_opens():
    config = rmm.load_config(DATA / "v1" / "config.toml")
    assert (config.market.levels, config.agent.hidden, config.C.steps) == (8, (4,), 4)


def test_sizes_follow_the_backend_unless_they_are_set():
    assert with_sizes(rmm.load_config("smoke"), "gpu").training.envs == 4096
    assert with_sizes(rmm.load_config("smoke"), "cpu").training.envs == 256
    assert with_sizes(rmm.load_config("smoke", {"training.envs": 7}), "gpu").training.envs == 7


def test_help_does_not_wait_for_jax():
    code = "import sys, rmm_jax.cli.main; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_the_docs_name_every_setting_and_public_function():
    settings = {key.split(".")[1] for key in flatten(asdict(rmm.load_config()))}
    for page, names in (("configuration.md", settings), ("library.md", set(rmm.__all__))):
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert names <= set(re.findall(r"`(?:\w+\.)?(\w+)", text))


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("=1+1", "'=1+1"),
        ("-1+cmd|x", "'-1+cmd|x"),
        ("'@quoted", "''@quoted"),
        ("'plain", "'plain"),
        ("-0.015 ± 2e-3", "-0.015 ± 2e-3"),
    ],
)
def test_text_in_a_csv_stays_text_and_figures_stay_figures(text, written, tmp_path):
    row = {"name": text, "other": 'a,"b"', "number": -1.5}
    write_csv(tmp_path / "rows.csv", [row])
    assert (tmp_path / "rows.csv").read_text(encoding="utf-8").split("\n")[1].startswith(written)
    assert read_csv(tmp_path / "rows.csv") == [row]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    write_atomically(tmp_path / "file", "old")
    with pytest.raises(TypeError):
        write_atomically(tmp_path / "file", None)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
