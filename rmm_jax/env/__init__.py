"""One maker in any market: its parameters, and reset and step over one decision interval."""
