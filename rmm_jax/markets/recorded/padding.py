"""Each shape of a market's tables is a compiled program, so they are padded to a few shapes."""

import math

import numpy as np
from numpy.typing import DTypeLike

_FEW_EVENTS = (2**14, 2**16, 2**18)
_CHEAP_CELLS = 2**22  # events times levels: up to here, padding costs only milliseconds
_ALIGNMENT = 64  # bytes


def room_for_events(events: int, levels: int) -> int:
    """Small tapes get one of three sizes, and large ones are less than doubled."""
    for room in _FEW_EVENTS:
        if events <= room and room * levels <= _CHEAP_CELLS:
            return room
    return power_of_two(events)


def power_of_two(count: int) -> int:
    return 1 << (max(int(count), 2) - 1).bit_length()


def blank_table(shape: tuple[int, ...], kind: DTypeLike) -> np.ndarray:
    """Zeros, at an address from which JAX on a CPU reads them in place and makes no copy."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(kind).reshape(shape)
