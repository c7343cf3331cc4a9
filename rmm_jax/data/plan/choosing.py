"""Which instrument is played: the one that the files have, or the one that --symbol names."""

from rmm_jax.data.instruments import Instrument, Wanted, family_of
from rmm_jax.data.levels.messages import Style
from rmm_jax.data.levels.parts import Part
from rmm_jax.data.levels.runs import BOOK
from rmm_jax.support.errors import InputError, SeveralInstruments, listed


def wanted_parts(parts: list[Part], seen: set[Instrument], wanted: Wanted) -> list[Part]:
    """Where the rows name no symbol, a word in the file's path does."""
    if not wanted.text:
        return parts
    parts = [part for part in parts if not wanted.refuses(_as_asked(part, wanted))]
    unnamed = [part for part in parts if not part.stream.instrument.symbol]
    is_in_the_rows = len(unnamed) < len(parts) or (
        ":" in wanted.text and any(part.stream.instrument.venue for part in parts)
    )
    by_path = [part for part in unnamed if wanted.is_in(str(part))] if wanted.symbol else []
    if wanted.symbol and not by_path:
        by_path = [part for part in unnamed if wanted.is_in(part.source.path.absolute())]
    if not (by_path or is_in_the_rows):
        raise nothing_matches(wanted, seen)
    others = [Wanted(i.symbol) for i in seen if i.symbol and i.symbol != wanted.symbol]

    def is_wanted(part: Part) -> bool:
        if part not in unnamed or part in by_path or part.stream.style == Style.SNAPSHOTS:
            return True
        return not by_path and not any(other.is_in(part.source.name) for other in others)

    return list(filter(is_wanted, parts))


def nothing_matches(wanted: Wanted, seen: set[Instrument]) -> InputError:
    names = sorted(map(str, seen))
    there = f", only {listed(names)}" if names else ", in their rows or as a word in a path"
    return InputError(f"the files have no symbol {wanted.text!r}{there}")


def one_instrument(parts: list[Part], wanted: Wanted) -> Instrument:
    """Refuses several."""
    found: set[Instrument] = set()
    a_book_names_its_venue = any(BOOK in p.stretches and p.stream.instrument.venue for p in parts)
    for part in parts:
        its_own = {part.stream.instrument}
        if not part.stream.recorded:
            its_own |= {i for i in part.file.met.instruments if not wanted.refuses(i)}
        if len({i.venue for i in its_own}) > 1 and not a_book_names_its_venue:
            its_own = {i._replace(venue="") for i in its_own}  # every venue's trades, as on a tape
        found |= its_own

    symbols = sorted({instrument.symbol for instrument in found} - {""})
    if len(symbols) > 1:
        raise SeveralInstruments(
            f"the files have several symbols ({listed(symbols)}); choose one with --symbol"
        )
    symbol = symbols[0] if symbols else wanted.symbol
    in_tables = {p.stream.instrument.venue for p in parts if not p.stream.recorded}
    venues = {instrument.venue for instrument in found} - {""}
    # A recording shows only the family of its venue, and a table may name the very market.
    venues -= {family_of(v) for v in in_tables & venues if v.lower() != family_of(v)} - in_tables
    if len({venue.lower() for venue in venues}) > 1:
        raise InputError(
            f"the files are of several venues ({listed(sorted(venues))}), whose queues differ; "
            f"choose one with --symbol {min(venues)}:{symbol}. If one table's rows together are "
            "one book, give --columns venue="
        )
    return Instrument(min(venues, default=""), symbol)


def _as_asked(part: Part, wanted: Wanted) -> Instrument:
    """A recording is of whichever of its venue's markets is asked for."""
    instrument, venue = part.stream.instrument, wanted.text.partition(":")[0].lower()
    if part.stream.recorded and family_of(venue) == instrument.venue:
        return instrument._replace(venue=venue)
    return instrument
