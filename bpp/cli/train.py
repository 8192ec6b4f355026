"""`python train.py` and `bpp-train`."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from bpp._allocator import keep_freed_memory
from bpp._errors import InputError, require
from bpp._files import atomic, new_folder, require_writable
from bpp._interrupt import Interrupt
from bpp.training.callbacks import CHECKPOINT, WEIGHTS, CleanStop, RunFolder
from bpp.training.data import CropDataModule
from bpp.training.module import GSDenoiserModule

_TRAINER_DEFAULTS = {
    "max_steps": 150,
    "max_epochs": -1,
    "devices": 1,
    "val_check_interval": 50,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": -1,
    "log_every_n_steps": 10,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}


class _CLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--output", type=str)
        parser.add_argument("--version", type=int)
        parser.add_argument("--resume", action="store_true")
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})


def main() -> int:
    keep_freed_memory()
    cli = _CLI(GSDenoiserModule, CropDataModule, run=False, save_config_callback=None, seed_everything_default=0, auto_configure_optimizers=False)
    folder = Path(cli.config.output)
    cli.trainer.logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    with Interrupt() as interrupt:
        cli.trainer.callbacks += [CleanStop(interrupt), RunFolder(folder, {})]
        cli.trainer.fit(cli.model, cli.datamodule, ckpt_path=folder / CHECKPOINT if cli.config.resume else None, weights_only=True)
    return 0
