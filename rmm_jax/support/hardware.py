"""What machine this is."""

import math
import os
import platform
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """How many cores this process may use, within its container's quota."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([usable or 1, *(math.ceil(quota) for quota in _quotas())])


def free_memory() -> int:
    """The bytes that this process could take, within its container's limit."""
    import psutil

    free = [psutil.virtual_memory().available]
    for group in _own_groups():
        limit = _words(_CGROUPS / group / "memory.max")
        limit = limit or _words(_CGROUPS / "memory" / group / "memory.limit_in_bytes")
        free += [int(word) for word in limit if word.isdigit()]
    return int(min(free))


def nvidia_cards() -> int:
    """How many GPUs this process may use."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is not None:
        return sum(card.strip() not in ("", "-1", "NoDevFiles") for card in visible.split(","))
    tool = shutil.which("nvidia-smi")
    if tool is None:
        return len(list(Path("/dev").glob("nvidia[0-9]*")))
    try:
        listing = subprocess.run([tool, "-L"], capture_output=True, timeout=5, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return 0
    return sum(line.startswith(b"GPU") for line in listing.splitlines())


def describe() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    used = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"{processor}, {cores()} cores; JAX {jax.__version__} on {used}"


def _own_groups() -> Iterator[Path]:
    """Each control group that holds this process, and those above."""
    # Each line is NUMBER:CONTROLLERS:PATH.
    for group in {"/"} | {line.split(":", 2)[-1] for line in _words(_OWN_CGROUPS)}:
        relative = Path(group.lstrip("/"))
        yield from (relative, *relative.parents)


def _quotas() -> list[float]:
    """In cores."""
    return [quota for quota in map(_quota, _own_groups()) if quota is not None]


def _quota(group: Path) -> float | None:
    """From the files of cgroups version 2, or else of version 1. None if there is no limit."""
    limit = _words(_CGROUPS / group / "cpu.max")
    if not limit:
        version_1 = _CGROUPS / "cpu" / group
        limit = _words(version_1 / "cpu.cfs_quota_us") + _words(version_1 / "cpu.cfs_period_us")
    if len(limit) != 2 or not all(word.isdigit() for word in limit):
        return None
    allowed, period = limit
    return int(allowed) / int(period)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []
