"""Which pictures go on the page."""

from contextlib import suppress
from pathlib import Path

from bpp._errors import InputError
from bpp.batch.jobs import FileOptions, Job
from bpp.batch.page.views import Side
from bpp.batch.page.write import Section, Shown, show, write_page
from bpp.batch.report import Outcome
from bpp.images.picture import Picture
from bpp.images.read import read_stack
from bpp.images.sources import locate
from bpp.images.write import depth_for
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack


def shown_of(stack: Stack, saved: dict[str, Picture], white: float, among: int) -> Shown:
    """Its plane of most contrast in the first channel. `saved` holds its outputs, which have their white at `white`."""
    part = stack.parts[0]
    before = (saved["degraded"], white) if "degraded" in saved else (stack.shown, stack.white)
    sides = (
        Side(picture.plane(part.place if picture.planes else (), part.bands), level)
        for picture, level in (before, (saved["image"], white))
    )
    return show(next(sides), next(sides), among, len(stack.parts), stack.first_kernel)


def write_comparison(
    settings: Settings, options: FileOptions, outcomes: list[Outcome], finished: list[Job], command: list[str]
) -> None:
    among = len(outcomes) + len(finished)
    sections = [Section(job.source, _from_files(job, settings, options, among), None) for job in finished]
    sections += [Section(outcome.source, outcome.shown, outcome.entry) for outcome in outcomes]
    write_page(Path(options.compare or ""), sections, command)
    print(f"Before and after: {options.compare}")


def _from_files(job: Job, settings: Settings, options: FileOptions, among: int) -> Shown | None:
    """For a picture that an earlier run restored, if its files are what these settings would give."""
    with suppress(InputError):
        stack = Stack(read_stack(locate(job.source), options.max_megapixels), settings, options.data_range, None, "")
        files = {"image": job.output} | ({"degraded": job.degraded} if settings.simulate else {})
        saved = {name: read_stack(file, float("inf")) for name, file in files.items()}
        *planes, height, width, bands = saved.get("degraded", stack.shown).pixels.shape
        if saved["image"].pixels.shape == (*planes, settings.factor * height, settings.factor * width, bands):
            return shown_of(stack, saved, depth_for(job.output, stack.picture, stack.white)[1], among)
    return None
