"""Aggregation on Ray."""
