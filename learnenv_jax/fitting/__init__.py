"""Tuning parameters with optax, on derivatives from `sweep`."""
