"""`python restore.py` and `bpp-restore`. Options and outputs are checked before torch is imported."""

import sys
from pathlib import Path

from bpp.batch.jobs import list_jobs
from bpp.batch.page.command import repeating_command
from bpp.batch.read_ahead import ReadAhead
from bpp.cli.common import run
from bpp.cli.launchers import is_spare_task
from bpp.cli.options import parse_options
from bpp.runtime.allocator import lasting_imports


def main(arguments: list[str] | None = None) -> int:
    return run(lambda: _restore(sys.argv[1:] if arguments is None else arguments))


def _restore(arguments: list[str]) -> int:
    settings, options = parse_options(arguments)
    if is_spare_task():
        print("Nothing to do: srun did not start these tasks, so task 0 restores every picture.")
        return 0
    batch = list_jobs(settings, options)
    command = repeating_command(arguments, options) if options.compare else ""
    if not batch.todo:
        print(f"Nothing to do: all {len(batch.finished)} outputs are finished.")
        if options.compare and not Path(options.compare).exists():
            from bpp.batch.page.sources import page_shares, write_comparison

            write_comparison(settings, options, [], batch.finished, page_shares(batch.finished, settings), command)
        return 0
    reader = ReadAhead(batch.todo, options)
    with lasting_imports():
        from bpp.cli.predict import predict

    return predict(settings, options, batch, reader, command)
