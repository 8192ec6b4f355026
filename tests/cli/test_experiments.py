"""Scoring a set of pictures, and telling runs apart afterwards."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import bpp
from bpp.cli.restore import main
from tests.helpers import ROOT, photo, psnr, save

QUICK = "--kernel", "gaussian:1", "--noise-level", 0.02, "--max-sweeps", 2


@pytest.fixture
def pairs():
    for index, name in enumerate(("a", "sub/b", "lone")):
        clean = photo(24, 24, left=100 + 30 * index)
        save(Path(f"in/{name}.png"), clean // 8 * 8)
        if name != "lone":
            save(Path(f"clean/{name}.tif"), clean)


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_folder_is_scored_by_name_with_its_mean(cli, pairs):
    run = cli("--image", "in", "--reference", "clean", *QUICK)
    scores = [psnr(Image.open(f"restored/{n}.png"), Image.open(f"clean/{n}.tif")) for n in ("a", "sub/b")]
    reported = {Path(entry["input"]).stem: entry["psnr"] for entry in run.images}
    assert reported == {"a": pytest.approx(scores[0]), "b": pytest.approx(scores[1]), "lone": None}
    assert run.status == 0 and "no partner" in run.err and "lone.png" in run.err
    assert f"Mean of the 2 that were scored: PSNR {np.mean(scores):.2f} dB" in run.out


def test_an_ambiguous_partner_or_none_at_all_is_refused(cli, pairs):
    save(Path("clean/a.bmp"), photo(24, 24))
    assert "a.bmp or clean/a.tif" in cli("--image", "in", "--reference", "clean").err
    assert "has the name of an input" in cli("--image", "in/lone.png", "--reference", "clean").err


def test_names_stay_text_in_a_table_and_skipped_pictures_keep_their_rows(cli):
    names = ["=1+1.png", "@sum,é.png", "1e5.png"]
    for name in names:
        save(Path(name), photo(16, 16))
    cli("--image", *names[:2], *QUICK, "--report", "all.csv", "--output", "=out/")
    assert cli("--image", *names, *QUICK, "--report", "all.csv", "--output", "=out/", "--skip-existing").status == 0
    rows = table("all.csv")
    assert [row["input"] for row in rows] == [f"./{name}" for name in names]
    assert all(Path(row["output"]).is_file() and row["method"] == "fb-c-i" for row in rows)
    assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row.values())


def test_another_table_is_not_replaced(cli):
    Path("mine.csv").write_text("a,b\n1,2\n")
    assert cli("--image", save(Path("a.png"), photo(16, 16)), "--report", "mine.csv").status == 2
    assert table("mine.csv") == [{"a": "1", "b": "2"}]


def test_a_run_logs_its_settings_its_means_and_the_solvers_course(cli, pairs):
    run = cli("--image", "in", "--reference", "clean", *QUICK, "--method", "fb-bb-i", "--strength", 2)
    (folder,) = Path("runs").iterdir()
    assert "method_fb-bb-i-strength_2.0" in folder.name
    summary, first = (EventAccumulator(str(folder / name)).Reload() for name in ("summary", "a.png"))
    content = summary.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (settings["method"].string_value, settings["strength"].number_value) == ("fb-bb-i", 2)
    scores = [entry["psnr"] for entry in run.images if entry["psnr"]]
    assert summary.Scalars("mean/psnr")[0].value == pytest.approx(np.mean(scores))
    merits, values = ([event.value for event in first.Scalars(f"objective/{name}")] for name in ("merit", "F"))
    norms = [event.value for event in first.Scalars("solver/step_norm")]
    assert merits[1] - values[1] == pytest.approx(1e-4 / 2 * norms[0] ** 2, rel=0.05) and norms[0] > 0
    assert [event.value for event in first.Scalars("by_time/F")] == values
    assert "pictures/5 residual" in first.Tags()["images"]


def test_warnings_are_logged_as_plain_text(cli):
    cli("--image", save(Path("a.png"), photo(16, 16)))
    (event,) = EventAccumulator(str(next(Path("runs").glob("*/a.png")))).Reload().Tensors("warnings/text_summary")
    assert event.tensor_proto.string_val[0].startswith(b"    no blur was found")


def test_the_version_is_printed_and_is_the_one_to_cite(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"bpp {bpp.__version__}\n"
    assert f"\nversion: {bpp.__version__}\n" in (ROOT / "CITATION.cff").read_text()
