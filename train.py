"""Train or fine-tune a GS-DRUNet. See `python train.py --help`."""

from bpp.cli.train import main

if __name__ == "__main__":
    raise SystemExit(main())
