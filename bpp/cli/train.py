"""`python train.py` and `bpp-train`: LightningCLI, plus a run folder and resuming."""

import argparse
import os
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import yaml
from jsonargparse import DefaultHelpFormatter, Namespace
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from bpp.batch.jobs import ACCELERATORS
from bpp.cli.common import quieten_libraries, run, version_line
from bpp.cli.config import CONFIG_VERSION, as_text, read_config, require_config_version
from bpp.cli.hardware import trainer_arguments
from bpp.cli.launchers import ignore_idle_allocation, is_spare_task, launched_tasks
from bpp.operators.kernels import is_named
from bpp.prior.weights import read_checkpoint
from bpp.runtime.devices import is_out_of_memory
from bpp.runtime.errors import InputError, first_line, require
from bpp.runtime.files import find_config, new_folder
from bpp.runtime.interrupt import Interrupt
from bpp.runtime.processes import hang_up
from bpp.runtime.writing import require_writable
from bpp.solver.settings import require_choice
from bpp.training.callbacks import CHECKPOINT, CONFIG, WEIGHTS, CleanStop, RunFolder
from bpp.training.display import StepBar, StepLogger
from bpp.training.module import SECONDS_KEY

_DEFAULT_STEPS = 150
_TRAINER_DEFAULTS = {
    "max_epochs": -1,
    "devices": 1,
    "val_check_interval": 50,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": -1,
    "log_every_n_steps": 10,
    "reload_dataloaders_every_n_epochs": 1,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_NETWORKS = {
    "denoiser": ("module:GSDenoiserModule", "data:CropDataModule"),
    "noise": ("estimators.noise:NoiseModule", "estimators.data:SimulationDataModule"),
    "chooser": ("estimators.chooser:ChooserModule", "estimators.data:SimulationDataModule"),
    "judge": ("estimators.judge:JudgeModule", "estimators.data:SimulationDataModule"),
}
"""What can be trained, with the classes in `bpp.training` that `--model` and `--data` describe."""
_FOLDER_VARIABLE = "BPP_RUN_FOLDER"  # tells the processes that Lightning starts which folder the first one made


_DESCRIPTION = """Train or fine-tune a GS-DRUNet. With no options, it makes a short run on sample photos.

everyday options:
  --config FILE            a recipe, such as configs/finetune.yaml
  --data.train_dir DIR     a folder of clean, sharp pictures to learn from
  --data.val_dir DIR       others to validate on (default: a tenth of those)
  --output DIR             the run's folder, which gets weights.safetensors
  --resume                 go on with the run in that folder
  --model.weights SOURCE   start from bundled (default), official, none or a file
  --model.loss LOSS        denoising (default), or restoration, through the solver
  --model.lr X             the peak learning rate
  --trainer.max_steps N    how long to train; or give --model.minutes
  --data.batch_size N      lower it if memory runs out
  --version                print the version

example:
  %(prog)s --config configs/finetune.yaml --data.train_dir clean/ --output runs/mine

All options follow, with those of Lightning's Trainer."""


class _Formatter(DefaultHelpFormatter, argparse.RawDescriptionHelpFormatter):
    """It keeps the description's lines."""


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> Any:
        raise InputError(message)


class _CommandLine(LightningCLI):
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(usage="%(prog)s [options]", description=_DESCRIPTION, formatter_class=_Formatter)
        parser.add_argument("-c", "--config", action="config", help="YAML with the same keys; later options win.")
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--output", type=str | None, help="The run's folder. By default a new one under runs/.")
        parser.add_argument(
            "--resume", action="store_true", help="Go on from OUTPUT/last.ckpt, with that run's options."
        )
        parser.add_argument(
            "--network",
            choices=list(_NETWORKS),
            default="denoiser",
            help="What to train: the GS denoiser, or one of the networks that estimate the noise and the blur.",
        )
        parser.add_argument(
            "--version", type=int, default=CONFIG_VERSION, help="With a number: a config's format version."
        )
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        args = _with_configs_read(args)
        config = parser.parse_args(args)
        if config.resume:
            require(config.output, "--resume needs --output, the folder of the run")
            folder = Path(config.output)
            require((folder / CHECKPOINT).is_file(), f"there is no {folder / CHECKPOINT} to resume from")
            earlier = _with_configs_read(["--config", str(folder / CONFIG)]) if (folder / CONFIG).is_file() else []
            config = parser.parse_args([*earlier, *args])
        require_config_version(config.version)
        ends = config.trainer.max_steps != -1 or config.trainer.max_epochs != -1
        if not (ends or config.trainer.max_time or config.model.get("minutes")):
            config.trainer.max_steps = _DEFAULT_STEPS
        self.config, self.recipe = config, _recipe(config)
        stored = config.clone()
        stored.output, stored.resume = None, False
        for key in ("data.train_dir", "data.val_dir"):  # so that the run resumes from any working folder
            stored[key] = stored[key] and str(Path(stored[key]).absolute())
        if config.network == "denoiser":
            stored.model.kernels = _kernels(config, lambda file: str(file.absolute()))
        self.config_text = parser.dump(stored, skip_unset=False)
        if config.resume and config.network == "denoiser":
            # The checkpoint gives the architecture, and the starting weights may be gone.
            config.model.weights = str(Path(config.output) / CHECKPOINT)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        """With a strategy, plugins or an accelerator that bpp does not know, Lightning makes the choices."""
        asked = self.config.trainer
        if asked.strategy != "auto" or asked.plugins or asked.accelerator not in ACCELERATORS:
            ignore_idle_allocation()
            return super().instantiate_trainer(**kwargs)
        devices = "".join(f"{one}," for one in asked.devices) if isinstance(asked.devices, list) else str(asked.devices)
        chosen = trainer_arguments(asked.accelerator, devices, asked.num_nodes, exchanges_gradients=True)
        return super().instantiate_trainer(**kwargs, **chosen)


def _with_configs_read(arguments: list[str]) -> list[str]:
    """Each config's name is replaced by its checked text, which the parser takes too."""
    whole, groups = ("-c", "--config"), ("--model", "--data", "--trainer")
    joined = tuple(f"{flag}=" for flag in (*whole, *groups))
    split = [part for one in arguments for part in (one.split("=", 1) if one.startswith(joined) else [one])]
    return [
        yaml.serialize(read_config(find_config(argument)))
        if flag in whole or (flag in groups and os.path.isfile(argument))
        else argument
        for flag, argument in zip(["", *split], split, strict=False)
    ]


def _chosen_network(arguments: list[str]) -> str:
    """`--network`, read ahead of the other options, because it decides which of them there are."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", nargs="?", default=[])
    parser.add_argument("--network", nargs="?")
    parser.add_argument("--output", nargs="?")
    given, others = parser.parse_known_args(arguments)
    configs = [find_config(name) for name in given.config if name]
    if "--resume" in others and given.output and (Path(given.output) / CONFIG).is_file():
        configs.insert(0, Path(given.output) / CONFIG)
    names = ["denoiser", *(as_text(read_config(path)).get("network") for path in configs), given.network]
    name = str(list(filter(None, names))[-1])
    require_choice("network", name, tuple(_NETWORKS))
    return name


def main() -> int:
    return run(_train)


def _train() -> int:
    arguments = sys.argv[1:]
    if "--version" in arguments and not [*arguments, ""][arguments.index("--version") + 1].isdigit():
        print(version_line())
        return 0
    quieten_libraries()
    if is_spare_task():
        print("Nothing to do: srun did not start these tasks, so task 0 does the training.")
        return 0
    try:
        module, data = (resolve_name(f"bpp.training.{name}") for name in _NETWORKS[_chosen_network(sys.argv[1:])])
        cli = _CommandLine(
            module,
            data,
            args=sys.argv[1:],
            run=False,
            save_config_callback=None,
            seed_everything_default=False,
            auto_configure_optimizers=False,
        )
    except InputError:
        raise
    except (MisconfigurationException, ValueError) as error:
        raise InputError(first_line(error)) from error
    config = cli.config
    trainer: Any = cli.trainer
    folder = _folder(config.output, trainer)
    if config.resume and (reason := _why_finished(folder / CHECKPOINT, trainer.max_steps, config.model.get("minutes"))):
        print(reason)
        return 0
    if config.trainer.logger in (None, True):
        trainer.logger = StepLogger(folder, _main_settings(config))

    saver = RunFolder(folder, cli.config_text, cli.recipe, config.resume)
    with Interrupt() as interrupt:
        callbacks = [StepBar() if isinstance(own, ProgressBar) else own for own in trainer.callbacks]
        trainer.callbacks = [*callbacks, CleanStop(interrupt), saver]
        try:
            saved = folder / CHECKPOINT if config.resume else None
            trainer.fit(cli.model, cli.datamodule, ckpt_path=saved, weights_only=True)
        except RuntimeError as error:
            require(not is_out_of_memory(error), "the device ran out of memory; lower --data.batch_size")
            raise
        hang_up()
    if trainer.is_global_zero:
        if (folder / WEIGHTS).exists():
            print(f"Validation: {saver.first:.2f} dB at the start, {saver.best:.2f} dB at step {saver.best_step}.")
            if saver.best_step == 0:
                print("No step did better than the start, so the weights are the starting ones.")
            print(f"Weights:   {folder / WEIGHTS}")
        print(f"Dashboard: tensorboard --logdir {shlex.quote(str(folder))}")
        if interrupt.requested:
            print(f"Stopped at step {trainer.global_step}. Go on with --output {shlex.quote(str(folder))} --resume")
    return 128 + interrupt.signal if interrupt.requested else 0


def _why_finished(checkpoint: Path, max_steps: int, minutes: float | None) -> str | None:
    """What to tell the user if the saved run has nothing left to do."""
    saved = read_checkpoint(checkpoint)
    require("global_step" in saved, f"{checkpoint} is not a checkpoint of a training run")
    if 0 <= max_steps <= saved["global_step"]:
        return f"The run is already at step {saved['global_step']}. To go on, raise --trainer.max_steps."
    if minutes and saved.get(SECONDS_KEY, 0.0) >= 60 * minutes:
        return f"The run has had its {minutes:g} minutes. To go on, raise --model.minutes."
    return None


def _folder(output: str | None, trainer: Trainer) -> Path:
    if output:
        require_writable(Path(output) / CHECKPOINT)
        return Path(output)
    if launched_tasks():
        trainer.strategy.setup_environment()
        return trainer.strategy.broadcast(new_folder(Path("runs"), "train") if trainer.is_global_zero else Path())
    require(trainer.num_nodes == 1, "several machines need --output, so that they agree on the folder")
    if _FOLDER_VARIABLE not in os.environ or "LOCAL_RANK" not in os.environ:
        os.environ[_FOLDER_VARIABLE] = str(new_folder(Path("runs"), "train"))
    return Path(os.environ[_FOLDER_VARIABLE])


def _main_settings(config: Namespace) -> dict[str, Any]:
    """Those by which TensorBoard's HParams page tells runs apart."""
    recipe = _recipe(config)
    return {"network": config.network} | {f"{part}.{key}": own for part in recipe for key, own in recipe[part].items()}


def _kernels(config: Namespace, rename: Callable[[Path], str]) -> list[str] | None:
    """The kernels, with those that are files renamed."""
    specs = [config.model.kernels] if isinstance(config.model.kernels, str) else config.model.kernels
    return specs and [spec if is_named(spec) or spec.lower() == "auto" else rename(Path(spec)) for spec in specs]


def _recipe(config: Namespace) -> dict[str, Any]:
    """What goes into the weights' metadata. Weights get shared, so paths are cut to their last part."""
    recipe = {"model": config.model.as_dict(), "data": config.data.as_dict()}
    for section, key in (("model", "weights"), ("data", "train_dir"), ("data", "val_dir")):
        if recipe[section].get(key):
            recipe[section][key] = Path(recipe[section][key]).name
    if config.network == "denoiser":
        recipe["model"]["kernels"] = _kernels(config, lambda file: file.name)
    return {
        **recipe,
        "trainer": {key: config.trainer[key] for key in ("max_steps", "precision", "devices", "num_nodes")},
    }
