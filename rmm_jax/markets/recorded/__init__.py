"""A tape of real order flow, beside which the maker's orders are shadows."""
