"""What the cell does: the regulation that makes production follow demand."""
