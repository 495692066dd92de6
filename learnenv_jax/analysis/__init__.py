"""What is worked out from several sweeps."""
