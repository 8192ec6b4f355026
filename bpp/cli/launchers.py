"""Finding out whether torchrun or SLURM started this process as one of several. Nothing here imports torch."""

import os
import re

_SPECIAL_STEPS = 2**32 - 16
"""SLURM numbers its batch and interactive steps from here up."""


def is_spare_task() -> bool:
    """SLURM's variables with no step behind them cannot be told from a batch script's, so task 0 does all the work."""
    return "RANK" not in os.environ and not _in_slurm_step() and os.environ.get("SLURM_PROCID", "0") != "0"


def ignore_idle_allocation() -> None:
    """A single process inside an allocation runs as it would anywhere. This is Lightning's switch for that."""
    if "SLURM_NTASKS" in os.environ and not _in_slurm_step():
        os.environ["SLURM_JOB_NAME"] = "interactive"


def launched_tasks() -> int | None:
    """How many processes torchrun or `srun` has started together, or None if this one stands alone.

    It sets torchrun's variables from SLURM's, so that Lightning has one kind of launch to follow.
    """
    variables = os.environ
    if "TORCHELASTIC_RUN_ID" in variables:
        return int(variables["WORLD_SIZE"])
    if not _in_slurm_step():
        return None
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    tasks, nodes = _tasks(), int(variables.get("SLURM_STEP_NUM_NODES") or variables.get("SLURM_NNODES", "1"))
    hosts = variables.get("SLURM_STEP_NODELIST") or variables.get("SLURM_NODELIST", "")
    step = 100 * int(variables.get("SLURM_JOB_ID", 0)) + int(variables.get("SLURM_STEP_ID", 0))
    variables.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(hosts) if nodes > 1 else "127.0.0.1")
    variables.setdefault("MASTER_PORT", str(15000 + step % 10007))
    variables.update(
        WORLD_SIZE=str(tasks),
        LOCAL_WORLD_SIZE=str(_tasks_on_this_node() or -(-tasks // nodes)),
        RANK=variables["SLURM_PROCID"],
        LOCAL_RANK=variables.get("SLURM_LOCALID", variables["SLURM_PROCID"]),
        GROUP_RANK=variables.get("SLURM_NODEID", "0"),
    )
    return tasks


def _tasks_on_this_node() -> int | None:
    """From SLURM's list for the step, in which `2(x3),1` stands for three nodes with two tasks and one with one."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    return dict(enumerate(counts)).get(int(os.environ.get("SLURM_NODEID", 0)))


def _tasks() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1)


def _in_slurm_step() -> bool:
    """Of several tasks, as `srun` starts it."""
    stepped = "SLURM_STEP_NUM_TASKS" in os.environ or "SLURM_STEP_ID" in os.environ
    return stepped and int(os.environ.get("SLURM_STEP_ID", 0)) < _SPECIAL_STEPS and _tasks() > 1
