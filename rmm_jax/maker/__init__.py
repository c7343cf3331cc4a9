"""Quoting, the account and reward, the belief, and what the maker sees."""
