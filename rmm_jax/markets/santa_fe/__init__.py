"""The paper's market: a zero-intelligence book of unit lots."""
