"""Aggregation of updates that arrive one at a time."""
