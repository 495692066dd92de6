"""From a measured file to a Recorded: table, then cells and times, then an even series, then model units."""
