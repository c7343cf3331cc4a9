"""Cutting a stream of single orders at files that begin by clearing the book."""

import itertools
from typing import NamedTuple

import numpy as np

from rmm_jax.data.databento.joining import Chooser, first_order_flow
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND

FILES_IN_A_CUT = 12  # each also reads about two of its neighbours'
_CLEAR, _APART, _FOREVER = ord("R"), 3600 * SECOND, 2**63 - 1
_REACH = 2 * DAY * SECOND  # of a trading day, from its date


class Cut(NamedTuple):
    files: list[Source]
    span: tuple[int, int]  # its days begin at the first time or later, and before the last


def cuts_of(files: list[Source], request: Request) -> list[Cut]:
    """One has all the files, unless they are many, and each is of other hours."""
    whole = [Cut(files, (0, _FOREVER))]
    if len(files) <= FILES_IN_A_CUT:
        return whole
    starts = {file: first_order_flow(file)[0] for file in files}
    files = sorted(files, key=starts.__getitem__)
    if np.diff([starts[file] for file in files]).min() < _APART:
        return whole

    # A day may begin in the file before its own, so that one must open with a whole book.
    firsts = range(FILES_IN_A_CUT, len(files), FILES_IN_A_CUT)
    firsts_that_can = [first for first in firsts if _opens_with_a_clear(files[first - 1], request)]
    cuts = []
    for first, stop in itertools.pairwise([0, *firsts_that_can, len(files)]):
        start = starts[files[first]] if first else 0
        end = starts[files[stop]] if stop < len(files) else _FOREVER
        # Its last day may run through the next file, and the one after shows how that day ends.
        cuts.append(Cut(files[max(first - 1, 0) : stop + 2], (start, end)))
    return [cut for cut in cuts if _is_wanted(cut, request)] or whole


def _opens_with_a_clear(file: Source, request: Request) -> bool:
    for records, _ in Chooser(request.wanted, set()).records(file, lambda read: None):
        return bool(records["action"][0] == _CLEAR)
    return False


def _is_wanted(cut: Cut, request: Request) -> bool:
    if request.dates is None:
        return True
    first, last = (int(np.datetime64(date, "s").astype(int)) * SECOND for date in request.dates)
    return cut.span[0] <= last + _REACH and cut.span[1] >= first - _REACH
