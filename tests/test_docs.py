"""The docs' commands and programs, run as a reader would run them."""

import re
import shlex

import pytest
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The text before each fenced block, its language, and its code."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"(?s)(.*?)```(\w*)\n(.*?)```", text)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("page", "made"), [("tutorial.md", "runs/tune/report.html"), ("live.md", "quoter.json")]
)
def test_a_page_runs_from_top_to_bottom(page, made, rmm, clone, capsys):
    printed = ""
    for before, language, code in blocks(page):
        if language == "sh":
            for line in code.splitlines():
                status, printed, errors = rmm(*shlex.split(line)[1:])
                assert status == 0, errors
        elif language == "text":  # figures vary a little with the processor, and words do not
            assert set(re.findall(r"[A-Za-z]{2,}", code)) <= set(re.findall(r"[A-Za-z]+", printed))
        elif name := re.search(r"as `(\S*)`:\s*$", before):
            (clone / name[1]).write_text(code.replace("5_000", "50"), encoding="utf-8")
        else:
            exec(code, {})
            printed = capsys.readouterr().out
    assert (clone / made).exists()


def test_the_librarys_programs(clone, capsys):
    exec("".join(code for _, _, code in blocks("library.md")), {})
    mean, sweep = capsys.readouterr().out.splitlines()
    assert 0.3 < float(mean) < 1 and len(sweep.strip("[ ]").split()) == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}


@pytest.mark.core
def test_the_readmes_backtests(rmm, clone):
    commands = re.findall(
        r"(?m)^    rmm (evaluate backtest examples/.*)", PAGES[0].read_text("utf-8")
    )
    printed = [rmm(*shlex.split(command, comments=True)) for command in commands]
    assert {status for status, _, _ in printed} == {0} and "warning" not in printed[0][2]
    assert re.search(r"at-best +-636.00 .* 83,400 ", printed[0][1])
