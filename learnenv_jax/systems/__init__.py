"""A circuit in its environment, and a grid of its parameters."""
