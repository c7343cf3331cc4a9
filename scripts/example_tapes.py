"""Write the two small tapes of the repository with the project's own simulator."""

from pathlib import Path

from rmm_jax import load_config
from rmm_jax.calibration.synthetic import write_lobster

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    write_lobster(load_config(), "regime:60", 1500, ROOT / "tests" / "data" / "lobster")
    write_lobster(
        load_config(), "regime:60", 64_000, ROOT / "examples" / "tape", levels=3, seen_only=True
    )
