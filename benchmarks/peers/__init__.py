"""The same model, written in other ways. Each returns performance, CIP and mean activities."""
