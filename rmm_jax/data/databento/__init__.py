"""Databento's market-by-order files, from which the book is rebuilt."""
