"""Aggregation rules, and the one-shot functions built on them."""
