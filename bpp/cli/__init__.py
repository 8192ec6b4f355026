"""Private. The two command lines."""
