"""Running the studies, keeping each as it finishes."""

import logging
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
    return claims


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
    files = [f"{table}.csv" for table in notes["tables"]] + [
        f"{plot.name}.png" for plot in STUDIES[name].PLOTS
    ]
    whole = all((out / file).exists() for file in files)
    return notes if whole and not differences(setting, notes["setting"]) else None
