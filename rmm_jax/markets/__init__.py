"""What a market is (interface.py), and each market's rules. Knows no policy."""
