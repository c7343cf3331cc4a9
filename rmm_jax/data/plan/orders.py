"""The plan where some files list single orders, which tell more than price levels do."""

from rmm_jax.data.levels.messages import Met
from rmm_jax.data.plan.entries import Entry, Plan
from rmm_jax.data.plan.files import DATABENTO_ORDERS, LOBSTER, LevelFile
from rmm_jax.data.request import Request
from rmm_jax.support.errors import SeveralInstruments, listed


def are_orders_chosen(level_files: list[LevelFile], request: Request, plan: Plan) -> bool:
    """Whether single orders are played, and not price levels. The plan says so of the others."""
    entries = files_of_orders(plan)
    if not entries or not level_files:
        return bool(entries)
    wanted = request.wanted
    of_orders = {name.rpartition(":")[2] for e in entries for name in e.instrument.split(", ")} - {
        ""
    }
    of_levels = set()
    for file in level_files:
        met = Met()
        next(file.read(met, lambda _: None), None)
        file.entry.instrument = listed(sorted(map(str, met.instruments)))
        of_levels |= {instrument.symbol for instrument in met.instruments} - {""}
    named_by_path = any(wanted.is_in(str(file.entry.source)) for file in level_files)
    if (
        wanted.symbol
        and wanted.symbol not in of_orders
        and (wanted.symbol in of_levels or named_by_path)
    ):
        for entry in entries:
            entry.unused, entry.is_expected = f"it is not of {wanted.text}", True
        return False
    if not wanted.text and of_orders and of_levels - of_orders:
        symbols = listed(sorted(of_orders | of_levels))
        raise SeveralInstruments(
            f"the files have several symbols ({symbols}); choose one with --symbol"
        )
    for file in level_files:
        file.entry.holds = "book" if file.has_a_book else "trades"
        file.entry.unused = "other files list the orders one by one"
    return True


def files_of_orders(plan: Plan) -> list[Entry]:
    return [e for e in plan.entries if e.format in (LOBSTER, DATABENTO_ORDERS) and not e.unused]
