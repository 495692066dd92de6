"""The entry points `simulate` and `sweep`."""
