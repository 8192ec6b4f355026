"""The public functions and classes for Python programs, but for the two LightningModules and the solver."""
