"""One script for each question that the paper left open."""
