import sys
from pathlib import Path

import pytest

from benchmarks import gpu


@pytest.mark.slow
def test_a_part_that_fails_or_hangs_keeps_its_results_and_lets_the_next_one_run(monkeypatch, capsys):
    programs = {"check": "exit(1)", "speed": "import time; time.sleep(600)", "memory": "pass"}
    monkeypatch.setattr(gpu, "command_for", lambda part, _: [sys.executable, "-uc", f"print('row'); {programs[part]}"])
    assert gpu.main(["--output", "out", "--rehearse", "--seconds", "2", "--parts", *programs]) == 1
    said = capsys.readouterr().out
    assert all(line in said for line in ("check: failed", "speed: out of time", "memory: passed"))
    assert [Path(f"out/{part}.md").read_text() for part in programs] == ["row\n"] * 3
