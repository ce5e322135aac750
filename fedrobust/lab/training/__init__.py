"""Simulated training: the tasks, the clients, and the rounds that join them."""
