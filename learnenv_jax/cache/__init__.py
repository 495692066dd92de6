"""Keeps compiled code, and the verdicts of kernels' trials, for later processes."""
