"""One script for each computed figure of the paper."""
