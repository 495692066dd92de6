"""From a grid of parameters, through tiles on cores and devices, to a labelled dataset."""
