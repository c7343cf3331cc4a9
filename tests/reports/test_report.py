"""The quick report, against its own CSV files."""

import html
import json
import re
import shutil

import numpy as np
import pytest
from conftest import ROOT

import rmm_jax
from rmm_jax.reports.paper.claims import Claim
from rmm_jax.reports.paper.run import STUDIES
from rmm_jax.support.files import read_csv


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        (Claim("", 1.09, 0, 1.0), "agrees"),
        (Claim("", 1.11, 0.5, 1.0), "differs"),
        (Claim("", 1.11, 0, 1.0, better=1), "better"),
        (Claim("", 1.11, 0, 1.0, better=-1), "differs"),
        (Claim("", 2.0, 0, 1.0, corrected=2.1), "agrees"),
        (Claim("", 2.4, 0.3, 1.0, their_error=0.4), "agrees"),
        (Claim("", 2.6, 0.3, 1.0, their_error=0.4), "differs"),
        (Claim("", 0.31, 0.1), "agrees"),
        (Claim("", 0.29, 0.1), "differs"),
        (Claim("", 0.38, 0.1, seeds=3), "unsettled"),
        (Claim("", 0.23, 0.1, seeds=10), "agrees"),
        (Claim("", -0.44, 0.1, seeds=3), "differs"),
    ],
)
def test_the_rule(claim, verdict):
    assert claim.verdict == verdict


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.7908, 0.055, "0.79 ± 0.06"),
        (-0.0151, 0.0013, "-0.0151 ± 0.0013"),
        (1234, 56, "1230 ± 60"),
    ],
)
def test_a_figure_is_rounded_to_its_error(value, error, text):
    assert Claim("", value, error).row()["ours"] == text


@pytest.mark.slow
def test_the_quick_report(rmm, refusal, tmp_path):
    paper = ("evaluate", "paper", "--quick", "--out", tmp_path)
    assert "did you mean 'frontier'" in refusal(*paper, "--only", "fronteir")
    rmm(*paper, "--only", "baselines")
    status, _, err = rmm(*paper)
    assert status == 0, err
    assert ("study: frontier" in err, "study: baselines" in err) == (True, False)

    page, claims = (
        (tmp_path / "report.html").read_text(encoding="utf-8"),
        read_csv(tmp_path / "claims.csv"),
    )
    shown = re.findall(
        r'<tr><td>(.*?)</td><td>.*?</td><td>(\S+) ± (\S+)</td><td class="\w+">(\w+)<', page
    )
    assert len(shown) == len(claims) > 30
    for (text, value, error, verdict), row in zip(shown, claims, strict=True):
        assert (html.unescape(text), verdict) == (
            row["claim"],
            Claim(*(None if row[f] == "" else row[f] for f in Claim._fields)).verdict,
        )
        assert float(value) == pytest.approx(row["value"], rel=1e-3, abs=row["error"] / 4)
        assert float(error) == pytest.approx(row["error"], rel=0.25)

    def mean_pnl(table, policy):
        return np.mean(
            [row["pnl"] for row in read_csv(tmp_path / f"{table}.csv") if row["policy"] == policy]
        )

    ours = {row["claim"]: row["value"] for row in claims}
    assert ours["Mean PnL of at-best"] == pytest.approx(mean_pnl("baseline_pnl", "at-best"))
    assert ours["B's PnL under regimes"] == pytest.approx(10 * mean_pnl("regime_pnl", "B"))
    assert ours["C's PnL on random"] + ours["C's PnL on correlated"] == pytest.approx(
        2 * mean_pnl("stress", "C")
    )
    verdicts = {row["claim"].split(":")[0]: row["verdict"] for row in claims}
    assert (
        verdicts["B leans against the flow"]
        == verdicts["The bandit favours the hard scenarios"]
        == "agrees"
    )

    plots = [plot.name for study in STUDIES.values() for plot in study.PLOTS]
    assert page.count('src="data:image/png') == page.count("src=") == len(plots) + 1
    assert page.index("<img") < page.index("What counts as agreeing") < page.index("<table")
    assert all(
        (tmp_path / f"{name}.{kind}").stat().st_size
        for name in plots
        for kind in ("png", "pdf", "csv")
    )


@pytest.mark.slow
def test_a_runs_own_text_stays_text(rmm, tmp_path):
    run = shutil.copytree(ROOT / "rmm_jax" / "shipped" / "published", tmp_path / "run")
    record = run / "A" / "policy.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"command": "<script>"}))
    rmm("evaluate", "paper", "--run", run, "--only", "ablations", "--out", tmp_path)
    assert "<td>&lt;script&gt;</td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_calibrating_glft(rmm, tmp_path):
    words = ("--config", "published", "--json", "--out", tmp_path / "own.toml")
    values = json.loads(rmm("calibrate", "glft", *words)[1])
    assert (values["A"], values["kappa"], values["sigma"]) == pytest.approx(
        (0.15, 2.335, 0.21), rel=0.1
    )
    config = rmm_jax.load_config(tmp_path / "own.toml")
    assert (config.glft.kappa, config.market.cancellation) == (
        pytest.approx(values["kappa"], rel=1e-4),
        "shared",
    )
