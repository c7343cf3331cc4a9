"""Tuning a rule on a tape, and judging the result on episodes that no search had seen."""
