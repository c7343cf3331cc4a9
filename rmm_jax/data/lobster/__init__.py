"""LOBSTER's pairs of files: messages, and the book after each."""
