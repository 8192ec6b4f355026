"""Restore pictures. See `python restore.py --help`."""

from bpp.cli.restore import main

if __name__ == "__main__":
    raise SystemExit(main())
