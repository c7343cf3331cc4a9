"""Data of price levels and trades, with no order identities."""
