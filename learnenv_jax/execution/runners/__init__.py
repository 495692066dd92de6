"""Runners take a sweep's lanes through its rounds, on the CPU's cores or on devices."""
