"""Picture files to arrays and back, with what must be carried over."""
