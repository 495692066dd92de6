"""Thin layers on the runs of a sweep: time courses, spectra, waiting times, and the limit of a short step."""
