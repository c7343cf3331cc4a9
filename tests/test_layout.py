"""The order of the packages, and the public names."""

import ast
import graphlib

from conftest import ROOT

import rmm_jax as rmm

ORDER = """support config data markets maker policies env closed_form evaluation backtesting
tuning learning training calibration reports adapters live cli""".split()  # noqa: SIM905
# Where a particular market is built or fitted. Everywhere else knows only the interface.
MAY_NAME_A_MARKET = ("markets/", "calibration/", "backtesting/")


def imports():
    for path in sorted((ROOT / "rmm_jax").rglob("*.py")):
        file = path.relative_to(ROOT / "rmm_jax").as_posix().removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not file.startswith("__"):
                start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((file, (start + name.name).split(".")) for name in node.names)


def test_a_package_imports_only_those_before_it():
    for file, (top, *below) in imports():
        if top == "rmm_jax" and below != ["__version__"]:
            assert ORDER.index(below[0]) <= ORDER.index(file.split("/")[0]), (file, below)
            if below[0] == "markets" and below[1] in ("santa_fe", "recorded", "fitted"):
                assert file.startswith(MAY_NAME_A_MARKET), (file, below)
        assert top != "jax" or not file.startswith(("config/", "data/")), file


def test_no_modules_import_each_other_in_a_circle():
    needs = {}
    for file, (top, *below) in imports():
        if top == "rmm_jax":  # the last name is a module, or something in one
            needs.setdefault(file, set()).update({"/".join(below), "/".join(below[:-1])})
    assert "env/params" in needs["env/episode"]
    graphlib.TopologicalSorter(needs).prepare()


def test_every_public_name_loads():
    assert sorted(rmm._MODULE_OF) == sorted(rmm.__all__)
    assert all(getattr(rmm, name) is not None for name in rmm.__all__)
