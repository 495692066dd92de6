"""The files that users read and write."""
