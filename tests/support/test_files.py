"""A command's outputs change together, or not at all."""

from pathlib import Path

import pytest
from conftest import ROOT

from rmm_jax.support.files import staged


def state(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@pytest.mark.parametrize("move", range(1, 6))
def test_an_interruption_at_any_move_puts_the_old_files_back(move, tmp_path, monkeypatch):
    for name in ("a", "b", "mine"):
        (tmp_path / name).write_text("old")
    before, replace, moves = state(tmp_path), Path.replace, []

    def failing(source, target):
        moves.append(source)
        texts = {path.read_text() for path in tmp_path.glob("?")}
        assert len(texts) <= 1  # so a kill would leave no mix either
        if len(moves) == move:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as stage:
        for name in "abc":
            (stage / name).write_text("new")
    assert state(tmp_path) == before


def test_an_interrupted_backtest_leaves_the_last_report_whole(rmm, tmp_path, monkeypatch):
    def interrupt(result):
        raise KeyboardInterrupt

    words = ("evaluate", "backtest", ROOT / "examples/tape", "--to", "9:40", "--out", tmp_path)
    assert rmm(*words, "--policy", "at-best")[0] == 0
    before = state(tmp_path)
    monkeypatch.setattr("rmm_jax.backtesting.report.render", interrupt)
    assert rmm(*words, "--policy", "offset:1,1")[0] == 130
    assert state(tmp_path) == before
