import sys
from pathlib import Path

import pytest
import yaml

from bpp.cli import restore, train
from bpp.prior.weights import load_weights

BOMB = "a0: &a0 [x, x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}, *a{n - 1}]\n" for n in range(1, 15))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 30))


@pytest.fixture
def training(monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["train.py", *arguments])
        return train.main()

    return run


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: " + "[" * 5000 + "]" * 5000, "limit of 20 levels"),
        (CHAIN, "limit of 20 levels"),
        (BOMB, "limit of 20,000 values"),
        ("a: &a [*a]", "alias *a"),
        ("# " + "x" * 10**6, "limit of 1 MB"),
        ("version: 1\nversion: 1", "line 2: the key version is given twice"),
    ],
    ids=["deep", "deep through aliases", "wide through aliases", "circular", "large", "twice"],
)
def test_both_commands_refuse_yaml_beyond_the_limits(training, capsys, text, cause):
    Path("c.yaml").write_text(text)
    assert (restore.main(["--config", "c.yaml"]), training("--config", "c.yaml")) == (2, 2)
    assert [cause in line and "c.yaml" in line for line in capsys.readouterr().err.splitlines()] == [True, True]


def test_the_config_of_one_group_is_read_within_the_same_limits(training, capsys):
    Path("bomb.yaml").write_text(BOMB)
    assert (training("--model", "bomb.yaml"), "limit of 20,000" in capsys.readouterr().err) == (2, True)
    Path("m.yaml").write_text("lr: 0.25")
    with pytest.raises(SystemExit):
        training("--model=m.yaml", "--print_config")
    assert yaml.safe_load(capsys.readouterr().out)["model"]["lr"] == 0.25


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_training_reads_utf_16_and_takes_a_blank_for_the_default(training, capsys, encoding):
    Path("c.yaml").write_bytes(
        "model:\r\n  weights:\r\n  lr: 2e-3\r\ndata:\r\n  train_dir: été\r\ntrainer:\r\n".encode(encoding)
    )
    with pytest.raises(SystemExit):
        training("--config", "c.yaml", "--print_config")
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["model"]["weights"], config["model"]["lr"], config["data"]["train_dir"]) == ("bundled", 0.002, "été")


def test_a_recipe_is_found_from_any_folder_with_the_weights_that_it_names(training, capsys):
    with pytest.raises(SystemExit):
        training("--config=train_compact_gray", "--print_config")
    weights = yaml.safe_load(capsys.readouterr().out)["model"]["weights"]
    assert not Path(weights).exists() and load_weights(weights).architecture.channels == 3


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_a_precision_that_rounds_the_weights_is_refused(training, capsys, precision):
    assert training("--trainer.precision", precision) == 2
    assert "use bf16-mixed" in capsys.readouterr().err
