"""Checks, files, JAX's settings and other helpers that know nothing of the models."""
