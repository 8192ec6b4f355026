"""The ways that a run is started, disturbed and stopped."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from rich.progress import Progress

from bpp.batch import resume
from bpp.batch.console import Console
from bpp.restoration.plan import Plan
from tests.helpers import ROOT, finish, photo, save, script

QUICK = ("--task", "denoise", "--max-sweeps", 0, "--accelerator", "cpu")
NAMES = "abcde"


@pytest.fixture
def folder():
    for name in NAMES:
        save(Path(f"in/{name}.png"), photo(9, 9))
    return ("--image", "in", "--report", "r.json", *QUICK)


def assert_each_once(*results):
    assert [status for status, _, _ in results] == [0] * len(results), results
    lines = [line for _, output, _ in results for line in output.splitlines() if "->" in line]
    assert sorted(line[3] for line in lines) == list(NAMES)
    assert [entry["error"] for entry in json.loads(Path("r.json").read_text())["images"]] == [None] * len(NAMES)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def slurm(task, tasks, step=True):
    variables = {
        "JOB_ID": 7,
        "JOB_NAME": "a",
        "NNODES": 1,
        "NTASKS": tasks,
        "PROCID": task,
        "LOCALID": task,
        "NODEID": 0,
    }
    variables |= {"STEP_ID": 0, "STEP_NUM_TASKS": tasks} if step else {}
    return os.environ | {f"SLURM_{name}": str(value) for name, value in variables.items()}


@pytest.mark.slow
def test_torchrun(folder):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [*launcher, f"--master-port={free_port()}", ROOT / "restore.py", *map(str, folder)]
    assert_each_once(finish(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)))


@pytest.mark.slow
def test_srun_with_four_tasks(folder, tmp_path):
    port = {"MASTER_PORT": free_port()}
    tasks = [script("restore.py", *folder, cwd=tmp_path, env=slurm(task, 4) | port) for task in range(4)]
    results = list(map(finish, tasks))
    assert_each_once(*results)
    assert all("->" in output for _, output, _ in results)


@pytest.mark.slow
def test_srun_with_one_task_and_two_devices(folder, tmp_path):
    assert_each_once(finish(script("restore.py", *folder, "--devices", 2, cwd=tmp_path, env=slurm(0, 1))))


@pytest.mark.slow
def test_two_nodes_share_one_picture_and_go_on_from_one_processs_state(cli, monkeypatch, tmp_path):
    picture = save(Path("a.png"), photo(96, 96))
    arguments = ("--image", picture, "--simulate", "--blocks", "4x2", "--max-sweeps", 3, "--accelerator", "cpu")
    (straight,) = cli(*arguments, "--output", "straight.png").images
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_step", lambda _, run, step: step.iteration == 3 and signal.raise_signal(15))
        assert cli(*arguments).status == 143
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    arguments += ("--num-nodes", 2, "--resume", "--report", "r.json")
    nodes = [script("restore.py", *arguments, cwd=tmp_path, env=shared | {"NODE_RANK": rank}) for rank in "01"]
    first, second = map(finish, nodes)
    assert (first[0], first[1].count("->"), first[2], second) == (0, 1, "", (0, "", ""))
    (entry,) = json.loads(Path("r.json").read_text())["images"]
    assert (entry["iterations"], entry["psnr"]) == (24, pytest.approx(straight["psnr"], abs=0.03))
    assert entry["objective"][0] == straight["objective"][0]
    assert entry["objective"][1:] != straight["objective"][1:]  # the blocks came in another order


@pytest.mark.slow
def test_a_batch_script_in_an_allocation_of_four_tasks(cli, folder, monkeypatch):
    results = []
    for task in (1, 0):
        monkeypatch.setattr(os, "environ", slurm(task, 4, step=False))
        result = cli(*folder)
        results.append((result.status, result.out, result.err))
    assert_each_once(*results)


@pytest.mark.slow
def test_sigterm_to_the_first_process_makes_all_save_their_work(tmp_path):
    for name in "ab":
        save(Path(f"in/{name}.png"), photo(32, 32))
    endless = ("--simulate", "--method", "bcred", "--max-sweeps", 10**6, "--tol", 0)
    process = script("restore.py", "--image", "in", *endless, "--devices", 2, "--accelerator", "cpu", cwd=tmp_path)
    while len(list(Path().glob("runs/*/*.png"))) < 2 and process.poll() is None:
        time.sleep(0.1)
    process.terminate()
    status, _, errors = finish(process)
    assert (status, "Traceback" in errors) == (143, False)
    assert sorted(os.listdir("restored")) == ["a.png.resume", "b.png.resume"]


KILLED_IN_THE_FIFTH_SAVE = """
import itertools, os, signal, sys
from bpp.batch import resume
from bpp.cli.restore import main

def save_file(*arguments, real=resume.save_file, saves=itertools.count(1)):
    real(*arguments)
    if next(saves) == 5:
        os.kill(os.getpid(), signal.SIGKILL)

resume.PERIOD, resume.save_file = 0, save_file
resume.time = type("Clock", (), {"monotonic": lambda: 0})
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_last_whole_save_to_the_uninterrupted_picture(cli, monkeypatch):
    arguments = ("--image", save(Path("a.png"), photo(48, 48)), "--kernel", "disk:2", "--blocks", 3, "--max-sweeps", 3)
    (straight,) = cli(*arguments, "--output", "straight.npy").images
    arguments += ("--output", "out/a.npy")
    command = [sys.executable, "-c", KILLED_IN_THE_FIFTH_SAVE, *map(str, arguments)]
    assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
    assert len(os.listdir("out")) == 2

    updates = []
    monkeypatch.setattr(Console, "on_run_step", lambda _, run, step: updates.append(step.iteration))
    monkeypatch.setattr("bpp.problem.problem.Problem.start", None)
    (resumed,) = cli(*arguments, "--resume").images
    assert (updates, os.listdir("out")) == ([5, 6, 7, 8, 9], ["a.npy"])
    assert resumed["objective"] == pytest.approx(straight["objective"], rel=1e-5)
    assert np.abs(np.load("out/a.npy") - np.load("straight.npy")).max() < 1e-4


def test_a_state_that_cannot_be_saved_on_the_way_gives_one_warning(cli, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(resume, "save_file", full)
    monkeypatch.setattr(resume, "PERIOD", 0)
    monkeypatch.setattr(resume, "time", SimpleNamespace(monotonic=lambda: 0))
    result = cli("--image", save(Path("a.png"), photo(16, 16)), "--kernel", "disk:2", "--max-sweeps", 3)
    assert (result.status, result.err.count("No space left"), os.listdir("restored")) == (0, 1, ["a.png"])


def test_the_bar_goes_from_the_estimates_to_the_final_denoising_and_never_back(cli, monkeypatch):
    shown, update = [], Progress.update

    def watched(bar, *arguments, **options):
        update(bar, *arguments, **options)
        shown.append((bar.tasks[0].description.partition(": ")[2], bar.tasks[0].percentage))

    monkeypatch.setattr(Progress, "update", watched)
    np.save("a.npy", np.stack([photo(24, 24, "camera")] * 2))
    assert cli("--image", "a.npy", "--kernel", "disk:2", "--blocks", 4, "--max-sweeps", 2, "--tol", 0).status == 0
    stages, shares = zip(*shown, strict=True)
    plane = ["estimates", "start", "sweep 1", "sweep 2", "final denoising"]
    assert [stage for stage, _ in groupby(stages)] == plane * 2
    assert list(shares) == sorted(shares) and 95 < shares[-1] < 100


def test_a_second_ctrl_c_aborts_with_130(cli, monkeypatch):
    monkeypatch.setattr(Console, "on_run_step", lambda *_: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    result = cli("--image", save(Path("a.png"), photo(16, 16)), "--simulate")
    assert (result.status, result.err.splitlines()[-1]) == (130, "interrupted")


def test_ctrl_c_after_sigterm_aborts_too(cli, monkeypatch):
    signals = signal.SIGTERM, signal.SIGINT
    monkeypatch.setattr(Console, "on_run_step", lambda *_: list(map(signal.raise_signal, signals)))
    result = cli("--image", save(Path("a.png"), photo(16, 16)), "--simulate")
    assert (result.status, result.err.splitlines()[-1]) == (130, "interrupted")


def test_each_line_is_written_at_once_so_that_processes_cannot_mix_theirs(cli, folder, monkeypatch):
    writes = []
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=writes.append, flush=lambda: None))
    cli(*folder)
    assert sum("->" in text for text in writes) == len(NAMES)
    assert all(text.endswith("\n") for text in writes)


@pytest.mark.slow
def test_a_closed_pipe_ends_nothing(folder, tmp_path):
    process = script("restore.py", *folder, cwd=tmp_path)
    process.stdout.close()
    errors = process.stderr.read()
    assert (process.wait(), len(os.listdir("restored"))) == (0, len(NAMES))
    assert errors == "warning: cannot write to standard output (Broken pipe); going on without it\n"


def test_a_name_that_the_terminal_lacks_is_escaped(cli, folder, monkeypatch):
    save(Path("in/写真.png"), photo(9, 9))
    with open("out.txt", "w", encoding="cp1252") as output, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", output)
        result = cli(*folder)
    assert (result.status, result.err.count("cp1252"), len(os.listdir("restored"))) == (0, 1, len(NAMES) + 1)
    assert r"in/\u5199\u771f.png ->" in Path("out.txt").read_text()


@pytest.mark.parametrize("when", ["at the start", "on the way", "in a picture"])
def test_a_log_that_cannot_be_written_gives_one_warning(cli, folder, monkeypatch, when):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    if when == "at the start":
        Path("runs").touch()
    elif when == "in a picture":
        monkeypatch.setattr("torch.utils.tensorboard.summary.image", full)
    else:
        monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", full)
    result = cli(*folder)
    assert (result.status, len(os.listdir("restored")), result.err.count("\n")) == (0, len(NAMES), 1)
    assert "cannot write the TensorBoard log in runs" in result.err and "Dashboard" not in result.out


def test_a_folders_other_formats_are_restored_and_the_rest_is_counted(cli):
    for ending in ("jp2", "tga", "pnm", "avif", "pcx"):
        save(Path(f"in/{ending}.{ending}"), photo(9, 9))
    Path("in/notes.txt").write_text("P1 is the first picture")
    result = cli("--image", "in", *QUICK)
    assert "5 restored" in result.out and "1 passed over" in result.out and "notes.txt" in result.out


def test_a_pattern_is_expanded_as_a_shell_would(cli, folder):
    save(Path("in/other.tif"), photo(9, 9))
    assert [entry["input"] for entry in cli("--image", "in/*.png", *QUICK).images] == [f"in/{n}.png" for n in NAMES]
    assert "no such file" in cli("--image", "in/*.jpg").err


@pytest.fixture
def interrupted(cli, monkeypatch, tiny):
    np.save("k.npy", np.ones((3, 3)))
    tiny.save(Path("w.safetensors"))
    save(Path("m.png"), np.eye(96, dtype=bool))
    files = ("--image", save(Path("a.png"), photo(96, 96)), "--kernel", "k.npy", "--weights", "w.safetensors")
    arguments = (*files, "--task", "inpaint", "--mask", "m.png", "--max-sweeps", 1, "--resume")
    with monkeypatch.context() as patch:
        patch.setattr(Console, "on_run_step", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert cli(*arguments, "--max-memory", "4MB").status == 143
    return arguments


@pytest.mark.parametrize(("factor", "goes_on"), [(1 + 2e-7, True), (1.001, False)])
def test_resuming_forgives_another_devices_rounding_and_no_more(cli, interrupted, monkeypatch, factor, goes_on):
    identity = Plan.identity
    monkeypatch.setattr(Plan, "identity", lambda plan: {**(own := identity(plan)), "sigma": factor * own["sigma"]})
    result = cli(*interrupted)
    assert (result.status == 0, "another sigma" in result.err) == (goes_on, not goes_on)


def test_resuming_with_other_memory_keeps_the_layout(cli, interrupted):
    (entry,) = cli(*interrupted, "--max-memory", "1GB").images
    assert entry["error"] is None and entry["settings"]["blocks"] != [1, 1]


def test_resuming_after_a_file_has_changed_under_its_name_is_refused(cli, interrupted, tiny):
    changes = {
        ("k.npy", "kernel"): lambda: np.save("k.npy", np.eye(3)),
        ("m.png", "mask"): lambda: save(Path("m.png"), np.eye(96, k=1, dtype=bool)),
        ("w.safetensors", "weight"): lambda: type(tiny)({k: v / 2 for k, v in tiny.state.items()}).save(
            Path("w.safetensors")
        ),
    }
    for (name, kind), change in changes.items():
        before = Path(name).read_bytes()
        change()
        assert f"another {kind} file" in cli(*interrupted).err
        Path(name).write_bytes(before)
    assert cli(*interrupted).status == 0
