"""What feeds of changes share: a snapshot, numbered updates, and a gap.

Every snapshot replaces the book, and updates before the first are skipped. An update that does
not follow on from the last spoils the book, from the last good message to the next snapshot.
"""

import bisect
import heapq
import zlib
from collections.abc import Iterator

import numpy as np
import polars as pl

from rmm_jax.data.checks import GAPS, WRONG_CHECKSUMS
from rmm_jax.data.levels.merging import Note, Stretch
from rmm_jax.data.levels.messages import IS_TRADE, NO_SIDE, Style, Type, messages, with_rows_before
from rmm_jax.data.levels.parts import Snapshot, Track
from rmm_jax.data.levels.streams.rows import UNNUMBERED
from rmm_jax.data.tape import ASK, BID, SECOND, starts_of_runs

SKIPPED = "updates with no snapshot to start from, skipped"
_SPENT = ("id", "after", "checksum", "written")
_LEVELS_IN_A_CHECKSUM = 25


def in_sequence(track: Track, stretches: Iterator[Stretch], note: Note) -> Iterator[Stretch]:
    """The track's messages as a book can take them."""
    if track.style == Style.NUMBERED:
        stretches = _Numbered(track.snapshots, note).follow(stretches)
    elif track.style == Style.ROWS:
        by_receipt = track.parts[0].stream.in_order
        stretches = _with_snapshots_begun(_whole_messages(stretches) if by_receipt else stretches)
    if track.style in (Style.ROWS, Style.CHANGES) and track.has_snapshot:
        stretches = _from_the_first_snapshot(stretches, note)
    return (stretch for stretch in stretches if stretch.messages.height)


def _whole_messages(stretches: Iterator[Stretch]) -> Iterator[Stretch]:
    """Rows with one time of receipt are one message, at the latest of their times."""
    file, waiting = "", None
    for file, frame in stretches:
        if waiting is not None:
            frame = pl.concat([waiting, frame], how="diagonal")
        received = frame["received"].fill_null(frame["time"]).to_numpy()
        time = frame["time"].to_numpy()
        if ((received[1:] == received[:-1]) & (time[1:] != time[:-1])).any():
            lengths = np.diff(starts_of_runs(received), append=len(time))
            time = np.repeat(time[np.cumsum(lengths) - 1], lengths)
            frame = frame.with_columns(time=time)
        frame = frame.with_columns(message=frame["received"])
        # The last message may go on in the next stretch.
        done = int(np.searchsorted(time, time[-1]))
        waiting = frame[done:]
        if done:
            yield Stretch(file, frame[:done])
    if waiting is not None:
        yield Stretch(file, waiting)


def _with_snapshots_begun(stretches: Iterator[Stretch]) -> Iterator[Stretch]:
    """A table only marks the rows that belong to some snapshot."""
    was_shown, last_time, last_message = False, 0, 0
    for file, frame in stretches:
        kind = frame["type"].to_numpy()
        rows = np.flatnonzero(kind != Type.TRADE)
        if not (kind == Type.SHOWN).any():
            was_shown = was_shown and not len(rows)
            yield Stretch(file, frame.drop("message", strict=False))
            continue
        book = frame[rows] if len(rows) < frame.height else frame
        shown, time = book["type"].to_numpy() == Type.SHOWN, book["time"].to_numpy()
        if "message" in book:
            message = book["message"].to_numpy()
            is_new, last_message = np.diff(message, prepend=last_message) != 0, message[-1]
        else:  # the rows of one snapshot may then each have a time of their own
            steps = np.diff(time, prepend=last_time)
            is_new = (steps > SECOND // 1000) | ((steps > 0) & _has_both_sides(book))
        begins = rows[shown & (is_new | ~np.append(was_shown, shown[:-1]))]
        was_shown, last_time = shown[-1], time[-1]
        openers = frame[begins].with_columns(
            type=pl.lit(Type.SNAPSHOT, pl.Int8), price=np.nan, size=0.0, odd=pl.lit(0, pl.UInt8)
        )
        levels = frame.with_columns(pl.col("type").replace(int(Type.SHOWN), int(Type.LEVEL)))
        yield Stretch(file, with_rows_before(levels, begins, openers).drop("message", strict=False))


def _has_both_sides(book: pl.DataFrame) -> np.ndarray:
    """For each row, whether those of its time do."""
    if not (book["type"] == Type.SHOWN).any():
        return np.zeros(book.height, bool)
    side = pl.col("side")
    return book.select((side.min() != side.max()).over("time")).to_series().to_numpy()


def _from_the_first_snapshot(stretches: Iterator[Stretch], note: Note) -> Iterator[Stretch]:
    for file, frame in stretches:
        snapshots = (frame["type"] == Type.SNAPSHOT).arg_true()
        first = snapshots[0] if len(snapshots) else frame.height
        early = frame[:first]
        note(SKIPPED, early.filter(pl.col("type") == Type.LEVEL)["time"].to_numpy())
        if len(snapshots):
            its_second = frame["time"][first] // SECOND * SECOND
            trades = early.filter(IS_TRADE, pl.col("time") >= its_second)
            yield Stretch(file, pl.concat([trades, frame[first:]]))
            break
    yield from stretches


class _Numbered:
    def __init__(self, snapshots: list[Snapshot], note: Note) -> None:
        self._snapshots = sorted(snapshots, key=lambda snapshot: snapshot.number)
        self._numbers = [snapshot.number for snapshot in self._snapshots]
        self._note, self._book = note, _WrittenBook()
        self._in_step = False
        self._number = self._time = 0  # of the last good message

    def follow(self, stretches: Iterator[Stretch]) -> Iterator[Stretch]:
        for file, frame in stretches:
            yield Stretch(file, self._followed(frame).drop(_SPENT, strict=False))

    def _followed(self, frame: pl.DataFrame) -> pl.DataFrame:
        starts = np.flatnonzero(frame["side"].to_numpy() == NO_SIDE)
        lengths = np.diff(starts, append=frame.height)
        heads = frame[starts]
        if "checksum" not in frame and self._all_follow(heads):
            self._number, self._time = heads["id"][-1], heads["time"][-1]
            return frame
        if "checksum" not in frame:
            heads = heads.with_columns(checksum=0)
        columns = (heads[name].to_list() for name in ("time", "type", "id", "after", "checksum"))
        self._book.look_at(frame)

        kept = np.zeros(len(starts), bool)
        added: list[tuple[int, pl.DataFrame]] = []  # each before the message of that index
        skipped, snapshot_type = [], int(Type.SNAPSHOT)
        for index, (time, kind, number, after, checksum) in enumerate(zip(*columns, strict=True)):
            is_good = kind == snapshot_type or self._follows(after)
            if not is_good and self._in_step and number <= self._number and time <= self._time:
                continue  # it has come before
            if self._numbers and (snapshot := self._snapshot_within(after, number)):
                added.append((index, _at(snapshot.load(), heads[index])))
                is_good = True
            if is_good and checksum:
                is_good = self._book.checksum_after(starts[index], lengths[index]) == checksum
                if not is_good:
                    self._note(WRONG_CHECKSUMS, np.array([time]))
            if is_good:
                kept[index], self._number, self._time = True, number, time
            elif self._in_step:
                spoiled = min(self._time + 1, time)
                self._note(GAPS, np.array([spoiled]))
                added.append((index, messages(spoiled, Type.SPOIL, NO_SIDE, np.nan, 0)))
            else:
                skipped.append(time)
            self._in_step = is_good
        self._note(SKIPPED, np.array(skipped, np.int64))

        if not kept.all():
            frame = frame.filter(np.repeat(kept, lengths))
        if not added:
            return frame
        rows_before = np.cumsum(lengths * kept) - lengths * kept
        places = np.concatenate([np.full(rows.height, rows_before[index]) for index, rows in added])
        return with_rows_before(
            frame, places, pl.concat([rows for _, rows in added], how="diagonal")
        )

    def _all_follow(self, heads: pl.DataFrame) -> bool:
        """Whether each follows on from the last, and none meets a snapshot: the usual case."""
        numbers, afters = heads["id"].to_numpy(), heads["after"].to_numpy()
        if not (self._in_step and len(numbers)):
            return False
        meets = np.searchsorted(self._numbers, afters) < np.searchsorted(self._numbers, numbers)
        return bool((afters == np.append(self._number, numbers[:-1])).all() and not meets.any())

    def _follows(self, after: int) -> bool:
        return self._in_step and (after == self._number or UNNUMBERED in (after, self._number))

    def _snapshot_within(self, after: int, number: int) -> Snapshot | None:
        """The latest that this update meets: it begins no later, and ends past it."""
        place = bisect.bisect_left(self._numbers, number) - 1
        return self._snapshots[place] if place >= 0 and self._numbers[place] >= after else None


def _at(snapshot: pl.DataFrame, update: pl.DataFrame) -> pl.DataFrame:
    """A snapshot takes the clocks of the update that it joins."""
    clocks = {name: update[name][0] for name in ("time", "received") if name in update}
    snapshot = snapshot.drop("received", strict=False)
    return snapshot.with_columns(**{name: pl.lit(time, pl.Int64) for name, time in clocks.items()})


class _WrittenBook:
    """OKX's checksum is of the best levels as it wrote them, a bid and an ask in turn."""

    def __init__(self) -> None:
        self._sides: tuple[dict[float, str], dict[float, str]] = ({}, {})  # by depth in the book
        self._rows: list[tuple[int, int, float, float, str]] = []

    def look_at(self, frame: pl.DataFrame) -> None:
        if "written" in frame:
            self._rows = frame.select("type", "side", "price", "size", "written").rows()

    def checksum_after(self, start: int, length: int) -> int:
        """Applies the message in these rows of the frame."""
        if self._rows[start][0] == Type.SNAPSHOT:
            self._sides = ({}, {})
        for _, side, price, size, written in self._rows[start + 1 : start + length]:
            depth = -price if side == BID else price
            if size:
                self._sides[side][depth] = written
            else:
                self._sides[side].pop(depth, None)
        ranked = [
            [(rank, side, self._sides[side][depth]) for rank, depth in enumerate(self._best(side))]
            for side in (BID, ASK)
        ]
        unsigned = zlib.crc32(":".join(written for _, _, written in heapq.merge(*ranked)).encode())
        return (unsigned + 2**31) % 2**32 - 2**31

    def _best(self, side: int) -> list[float]:
        return sorted(self._sides[side])[:_LEVELS_IN_A_CHECKSUM]
