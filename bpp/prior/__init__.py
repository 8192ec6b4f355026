"""The gradient-step potential and its weight files."""
