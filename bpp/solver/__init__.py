"""Private. Block-PHILA and the baselines."""
