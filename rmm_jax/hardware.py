"""What machine this is."""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_nvidia_card() -> bool:
    if Path("/dev/nvidia0").exists():
        return True
    tool = shutil.which("nvidia-smi")
    try:
        return (
            bool(tool)
            and b"GPU"
            in subprocess.run([str(tool), "-L"], capture_output=True, timeout=5, check=True).stdout
        )
    except (OSError, subprocess.SubprocessError):
        return False


def describe() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    used = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"{processor}, {cores()} cores; JAX {jax.__version__} on {used}"
