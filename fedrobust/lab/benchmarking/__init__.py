"""The standard benchmark: a frozen protocol, and the board of rules that have run it."""
