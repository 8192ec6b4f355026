"""The page of `--compare`."""
