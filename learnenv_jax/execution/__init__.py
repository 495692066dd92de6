"""Carries a plan out: the driver, its runners, checkpoints and processes."""
