"""What the world does: the demand that a circuit has to track."""
