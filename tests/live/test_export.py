"""`rmm export`. Each export checks its graph against JAX on worked cases, or fails."""

import json
import sys

import jax
import jax.numpy as jnp
import onnx
import pytest
from conftest import DATA

import rmm_jax as rmm
from rmm_jax.live.exported import Exported


@pytest.mark.parametrize("name", ["at-best", "glft:0.1", "allround", "STORED"])
def test_the_command_writes_standard_operators_and_describes_them(name, rmm, tmp_path):
    status, out, _ = rmm(
        "export", DATA / "v1" / "finished" if name == "STORED" else name, "--out", tmp_path
    )
    model, about = (
        onnx.load(tmp_path / "policy.onnx"),
        json.loads((tmp_path / "policy.json").read_text()),
    )
    onnx.checker.check_model(model, full_check=True)
    assert status == 0 and "a decision every 1 s" in out
    assert [own.domain for own in model.opset_import] == [""]
    assert list(about["inputs"]) == [own.name for own in model.graph.input]
    assert list(about["outputs"]) == [own.name for own in model.graph.output]


@pytest.mark.core
def test_the_stored_export_gives_its_worked_cases():
    exported = Exported(DATA / "v3" / "export")
    exported.check_cases()
    exported.about["cases"][1]["outputs"]["bids"][0] += 1
    with pytest.raises(rmm.InputError, match="worked case 2"):
        exported.check_cases()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda view, key: (jax.lax.lgamma(view.position + 9).astype(int), 0), "operation lgamma"),
        (lambda view, key: (jax.random.randint(key, (), 0, 2), jnp.int32(0)), "random"),
    ],
)
def test_what_cannot_be_exported_is_named(function, cause, tmp_path):
    with pytest.raises(rmm.InputError, match=cause):
        rmm.export_policy(rmm.offset_policy(function), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_without_onnx_one_line_says_how_to_install_it(refusal, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert '".[onnx]"' in refusal("export", "at-best", "--out", tmp_path)
