"""Databento's publishers by number, from the list in its Python client (version 0.88)."""

from rmm_jax.data.venues import VENUES

# Trades agreed away from the book: FINRA's reporting facilities, and the venues' own "XOFF".
OFF_MARKET = [17, 18, 19, 54, 55, 56, 68, 69, 70, 82, 83, 130, 131, 132, 133]
OFF_MARKET += [84, 85, 98, 100, 103, 104, 106]
_NUMBERS = {
    # Every US stock venue but NYSE itself keeps Nasdaq's hours. Later entries override this one.
    "XNAS": (*range(2, 17), *range(38, 57), 59, 60, *range(62, 97), *range(111, 136)),
    "XNYS": (9, 44, 45, 53, 67, 92, 122),
    "GLBX": (1,),
    "OPRA": (*range(20, 38), 61, 108, 109),
    "IFEU": (57,),
    "NDEX": (58,),
    "IFUS": (97,),
    "IFLL": (99,),
    "XEUR": (101,),
    "XEEE": (102,),
    "XCBF": (105,),
    "OCEA": (107,),
    "XTKS": (143,),
}
VENUE_OF = {number: VENUES[name] for name, numbers in _NUMBERS.items() for number in numbers}
