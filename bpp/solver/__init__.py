"""Block-PHILA and the baselines."""
