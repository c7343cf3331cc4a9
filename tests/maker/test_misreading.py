"""A later JAX may move its private names, and no command may break for that."""

import ast

import jax._src.config
import pytest
from conftest import ROOT

import rmm_jax as rmm
from rmm_jax.maker import misreading
from rmm_jax.policies.resolve import named_policies


def test_without_jaxs_check_of_indices_a_policy_still_runs_and_is_warned(monkeypatch, caplog):
    too_deep = rmm.offset_policy(lambda view, key: (view.bid.depths[9], 0))
    with pytest.raises(rmm.InputError, match=r"agent\.depth"):
        named_policies([too_deep], rmm.load_config("default"))
    misreading._warn_of_unchecked_indices.cache_clear()
    monkeypatch.delattr(jax._src.config, "check_static_indices")
    with misreading.careful_reading(too_deep.sensor.shape()):
        pass
    assert "past the end of an array is not refused" in caplog.text


def test_every_import_of_jaxs_private_modules_is_guarded():
    for path in (ROOT / "rmm_jax").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        guarded = [line for node in nodes if isinstance(node, ast.Try) for line in node.body]
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom) and "jax._src" in ast.unparse(node):
                assert node in guarded, path
