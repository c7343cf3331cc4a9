"""Copy seed 0 of the studies that studies/shipped.txt names into the package.

Usage: python scripts/ship.py [the --out of `rmm grid`]
"""

import shutil
import sys
from pathlib import Path

from rmm_jax.support.files import read_csv
from rmm_jax.training.study import read_study

ROOT = Path(__file__).resolve().parents[1]
FILES = ("policy.json", "policy.safetensors", "metrics.csv", "selection.csv", "bandit.csv")

if __name__ == "__main__":
    runs = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/grid")
    for row in read_csv(ROOT / "studies" / "shipped.txt"):
        study = read_study(ROOT / "studies" / f"{row['study']}.toml")
        variant = next(variant for variant in study.variants if variant.name == row["variant"])
        source = runs / study.name / variant.slug / "seed-0" / variant.stage
        target = ROOT / "rmm_jax" / "shipped" / row["market"] / row["name"]
        if not (source / "tests.json").exists():
            print(f"{source} is not finished, so {target.name} stays as it is")
            continue
        target.mkdir(parents=True, exist_ok=True)
        for file in FILES:
            if (source / file).exists():
                shutil.copyfile(source / file, target / file)
