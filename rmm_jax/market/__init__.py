"""The book, its three clocks and the regimes. Knows no policy."""
