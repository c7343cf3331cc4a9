"""Pages for people: the paper's studies and the backtest."""
