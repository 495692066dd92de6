"""The rules for how long trajectories run, one a file, and their helpers."""
