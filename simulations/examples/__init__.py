"""Whole jobs, scenarios and studies to start your own from."""
