"""A generator of order flow, fitted to a tape."""
