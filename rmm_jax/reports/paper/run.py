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
    draft = out / ".unfinished"
    for name in STUDIES:
        if _finished(draft, name, setting) is None:
            _remove(draft, name)
            if _finished(out, name, setting) is not None:
                _copy(out, draft, name)

    wanted = [name for name in STUDIES if not only or name in only]
    missing = [name for name in wanted if _finished(draft, name, setting) is None]
    with lab.progress("studies", len(missing), "studies") as advance:
        for name in missing:
            _log.info("study: %s", name)
            _run(lab, draft, name, setting)
            advance(1)

    sections = _sections(draft, setting)
    claims = []
    for section in sections:
        for claim in section.claims:
            claims.append({"study": section.name, **claim.row(), **claim._asdict()})
    write_csv(draft / "claims.csv", claims)
    write_atomically(draft / "report.html", render(lab, sections, draft))
    for name in STUDIES.keys() - {section.name for section in sections}:
        _remove(out, name)  # it is of another run, and not in this report
    publish(draft, out)
    shutil.rmtree(draft)
    return claims


def _sections(folder: Path, setting: dict[str, Any]) -> list[Section]:
    """One for each study that is finished in `folder`."""
    sections = []
    for name, study in STUDIES.items():
        notes = _finished(folder, name, setting)
        if notes is None:
            continue
        section = Section(
            name=name,
            title=study.TITLE,
            claims=[Claim(*claim) for claim in notes["claims"]],
            plots=study.PLOTS,
            tables=notes["tables"],
            hardware=notes["hardware"],
            seconds=notes["seconds"],
        )
        sections.append(section)
    return sections


def _remove(folder: Path, study: str) -> None:
    for file in _files(folder, study):
        (folder / file).unlink(missing_ok=True)


def _copy(source: Path, target: Path, study: str) -> None:
    for file in _files(source, study):
        write_atomically(target / file, (source / file).read_bytes())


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
    """Measure one study and write its files. Its marker comes last, to say that it is finished."""
    started, marker = time.monotonic(), out / "finished" / f"{name}.json"
    marker.unlink(missing_ok=True)
    measured = STUDIES[name].measure(lab)
    for table, rows in measured.tables.items():
        write_csv(out / f"{table}.csv", rows)
    for plot in STUDIES[name].PLOTS:
        # Drawn from the file, so that a figure shows just what its file holds.
        figure = plot.draw(read_csv(out / f"{plot.name}.csv"))
        for suffix in ("png", "pdf"):
            save_figure(figure, out / f"{plot.name}.{suffix}")
    notes = {
        "format_version": FORMAT_VERSION,
        "setting": setting,
        "hardware": hardware.describe(),
        "seconds": round(time.monotonic() - started),
        "tables": list(measured.tables),
        "claims": [
            claim._replace(value=float(claim.value), error=float(claim.error))
            for claim in measured.claims
        ],
    }
    write_json(marker, notes)


def _finished(out: Path, name: str, setting: dict[str, Any]) -> dict[str, Any] | None:
    """The study's notes, if all its files are in `out` and were made under this `setting`."""
    marker = out / "finished" / f"{name}.json"
    if not marker.exists():
        return None
    notes = read_json(marker, FORMAT_VERSION)
    whole = all((out / file).exists() for file in _files(out, name))
    return notes if whole and not differences(setting, notes["setting"]) else None
