"""Simulated federated training under attack."""
