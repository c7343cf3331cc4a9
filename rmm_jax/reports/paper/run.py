"""Running the studies, keeping each as it finishes."""

import logging
import shutil
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rmm_jax import __version__
from rmm_jax.config.loading import differences
from rmm_jax.reports.paper import (
    ablations,
    appendix,
    asymmetry,
    b_against_a,
    baselines,
    calibration,
    frontier,
    inside,
    regimes,
    stress,
)
from rmm_jax.reports.paper.claims import Claim
from rmm_jax.reports.paper.lab import Lab
from rmm_jax.reports.paper.page import Section, render
from rmm_jax.support import hardware
from rmm_jax.support.errors import InputError, suggestion
from rmm_jax.support.files import (
    publish,
    read_csv,
    read_json,
    require_writable,
    write_atomically,
    write_csv,
    write_json,
)
from rmm_jax.support.plotting import save_figure

FORMAT_VERSION = 1
STUDIES: dict[str, Any] = {
    "calibration": calibration,
    "baselines": baselines,
    "frontier": frontier,
    "asymmetry": asymmetry,
    "regimes": regimes,
    "b-against-a": b_against_a,
    "inside": inside,
    "stress": stress,
    "closed-form": appendix,
    "ablations": ablations,
}
_log = logging.getLogger(__name__)


def reproduce(lab: Lab, out: Path, only: Sequence[str] | None = None) -> list[dict[str, Any]]:
    """Write `out/report.html` from every study that is finished there. Returns the claims."""
    for name in only or ():
        if name not in STUDIES:
            raise InputError(f"unknown study {name!r}; {suggestion(name, STUDIES)}")
    require_writable(out)
    setting = {
        "version": __version__,
        "seed": lab.seed,
        "quick": lab.quick,
        "policies": lab.checksums,
        "config": asdict(lab.config),
    }
    # Studies gather here, where an interrupted run finds them, and the old report stays whole.
    final, out = out, out / ".unfinished"
    for name in STUDIES:
        if _kept(out, name, setting) is None:
            _start_from(final, out, name, setting)
    missing = [
        name for name in STUDIES if name in (only or STUDIES) and _kept(out, name, setting) is None
    ]
    with lab.progress("studies", len(missing), "studies") as advance:
        for name in missing:
            _log.info("study: %s", name)
            _run(lab, out, name, setting)
            advance(1)
    sections = [
        Section(
            name,
            study.TITLE,
            [Claim(*claim) for claim in kept["claims"]],
            study.PLOTS,
            kept["tables"],
            kept["hardware"],
            kept["seconds"],
        )
        for name, study in STUDIES.items()
        if (kept := _kept(out, name, setting)) is not None
    ]
    claims = [
        {"study": s.name, **claim.row(), **claim._asdict()} for s in sections for claim in s.claims
    ]
    write_csv(out / "claims.csv", claims)
    write_atomically(out / "report.html", render(lab, sections, out))
    for name in STUDIES.keys() - {section.name for section in sections}:
        for file in _files(final, name):  # of another run, and not in this report
            (final / file).unlink(missing_ok=True)
    publish(out, final)
    shutil.rmtree(out)
    return claims


def _start_from(final: Path, out: Path, name: str, setting: dict[str, Any]) -> None:
    for file in _files(out, name):
        (out / file).unlink(missing_ok=True)
    for file in _files(final, name) if _kept(final, name, setting) else ():
        if (final / file).exists():
            write_atomically(out / file, (final / file).read_bytes())


def _files(out: Path, name: str) -> list[str]:
    """All that a finished study has left, its marker last."""
    marker = f"finished/{name}.json"
    if not (out / marker).exists():
        return []
    tables = [
        f"{Path(table).name}.csv" for table in read_json(out / marker, FORMAT_VERSION)["tables"]
    ]
    plots = [f"{plot.name}.{suffix}" for plot in STUDIES[name].PLOTS for suffix in ("png", "pdf")]
    return [*tables, *plots, marker]


def _run(lab: Lab, out: Path, name: str, setting: dict[str, Any]) -> None:
    started, marker = time.monotonic(), out / "finished" / f"{name}.json"
    marker.unlink(missing_ok=True)
    findings = STUDIES[name].measure(lab)
    for table, rows in findings.tables.items():
        write_csv(out / f"{table}.csv", rows)
    for plot in STUDIES[name].PLOTS:
        figure = plot.draw(
            read_csv(out / f"{plot.name}.csv")
        )  # so a figure shows what its file holds
        for suffix in ("png", "pdf"):
            save_figure(figure, out / f"{plot.name}.{suffix}")
    notes = {
        "format_version": FORMAT_VERSION,
        "setting": setting,
        "hardware": hardware.describe(),
        "seconds": round(time.monotonic() - started),
        "tables": list(findings.tables),
        "claims": [c._replace(value=float(c.value), error=float(c.error)) for c in findings.claims],
    }
    write_json(marker, notes)


def _kept(out: Path, name: str, setting: dict[str, Any]) -> dict[str, Any] | None:
    marker = out / "finished" / f"{name}.json"
    if not marker.exists():
        return None
    notes = read_json(marker, FORMAT_VERSION)
    whole = all((out / file).exists() for file in _files(out, name))
    return notes if whole and not differences(setting, notes["setting"]) else None
