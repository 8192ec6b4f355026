"""Which files are restored into which. Everything is checked before any work, and without torch."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from bpp.batch.origin import Origin, file_checksums
from bpp.batch.page.write import is_page
from bpp.batch.references import references_for
from bpp.batch.report import is_report
from bpp.images.foreign import foreign_format, refusal
from bpp.images.formats import WRITABLE, Carried, recognise, split_series
from bpp.images.matrices import EXACT_ENDINGS, VOLUME_ENDINGS
from bpp.images.picture import MAX_MEGAPIXELS
from bpp.images.read import series_in
from bpp.images.sources import SAMPLE, files_in, locate, looks_like_picture, lossless_name
from bpp.restoration.parsing import parse_memory
from bpp.restoration.settings import NO_MASK, Settings
from bpp.runtime.errors import InputError, require
from bpp.runtime.writing import require_writable
from bpp.solver.settings import require_choice, require_count, require_number

ACCELERATORS = ("auto", "cpu", "gpu", "cuda", "mps")
OTHER_INPUT, OTHER_SETTINGS = "from another input or crop", "with other settings"


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The options of `restore.py` that concern files and processes."""

    image: list[str]
    output: str = "restored/"
    overwrite: bool = False
    skip_existing: bool = False
    resume: bool = False
    data_range: float | None = None
    max_megapixels: float = MAX_MEGAPIXELS
    reference: str | None = None
    report: str | None = None
    save_kernel: str | None = None
    compare: str | None = None
    log_dir: str = "runs/"
    max_host_memory: str | None = None
    accelerator: str = "auto"
    devices: str = "1"
    num_nodes: int = 1

    def __post_init__(self) -> None:
        require_number("data_range", self.data_range, 0, strict=True)
        require_number("max_megapixels", self.max_megapixels, 0, strict=True)
        require_count("num_nodes", self.num_nodes, 1)
        _ = self.host_limit
        is_html = self.compare is None or self.compare.lower().endswith((".html", ".htm"))
        require(is_html, f"--compare must end in .html, and is {self.compare!r}")
        require_choice("accelerator", self.accelerator, ACCELERATORS)
        valid = re.fullmatch(r"auto|-1|[1-9]\d{0,8}|(\d{1,9},)+\d{0,9}", self.devices)
        require(valid, f"devices must be a count, a list such as 0,2, or auto, not {self.devices!r}")

    @property
    def host_limit(self) -> int | None:
        return None if self.max_host_memory is None else parse_memory(self.max_host_memory, "max_host_memory")

    @property
    def logs(self) -> Path | None:
        return None if self.log_dir.lower() == "none" else Path(self.log_dir)


@dataclass(frozen=True)
class Job:
    source: str
    """As the user wrote it, or the path within the user's folder."""
    output: Path
    name: str
    reference: str | None = None
    """The clean picture that it is scored against."""

    @property
    def degraded(self) -> Path:
        return self.output.with_stem(f"{self.output.stem}-degraded")

    @property
    def saved_state(self) -> Path:
        return self.output.with_name(f"{self.output.name}.resume")


class Batch(NamedTuple):
    todo: list[Job]
    finished: list[Job]
    passed_over: list[str]
    """The files in the folders that are not pictures."""


def list_jobs(settings: Settings, options: FileOptions) -> Batch:
    passed_over: list[str] = []
    options = replace(options, image=[match for source in options.image for match in _expanded(source)])
    inputs = list(_inputs(options, passed_over))
    others = f" in a format that bpp reads, only {listed(passed_over)}" if passed_over else ""
    require(inputs, f"there is no picture in {', '.join(options.image)}{others}")
    if settings.task == "inpaint" and settings.mask is None:
        require(all(Carried.MISSING in recognise(locate(source)).holds for source, _ in inputs), NO_MASK)
    partners = references_for(inputs, options.reference)
    jobs = _name_outputs(inputs, options, settings.simulate)
    jobs = [replace(job, reference=partners.get(job.source)) for job in jobs]

    extras = [source for source in (*partners.values(), settings.mask) if isinstance(source, str)]
    for source in extras:
        require(_file_of(source).is_file(), f"{source}: no such file")
    kernels = [channel.kernel for channel in settings.channel_settings or [settings]]
    extras += [source for source in (*kernels, settings.weights) if isinstance(source, str)]
    read = {_file_of(source).resolve() for source in (*extras, *(job.source for job in jobs))}
    todo, finished, files = [], [], file_checksums(settings)
    for job in jobs:
        paths = (job.output, job.degraded) if settings.simulate else (job.output,)
        for path in paths:
            require_writable(path)
            require(path.resolve() not in read, f"{path} is an input; choose another --output")
        if job.output.exists() and (options.skip_existing or (options.resume and not job.saved_state.exists())):
            difference = what_differs(job, settings, options, files)
            if difference is None or (difference == OTHER_SETTINGS and not options.resume):
                finished.append(job)
                continue
            advice = "add --overwrite to redo it, which still skips the finished ones"
            require(options.overwrite, f"{job.output} was made {difference}; {advice}")
        for path in paths if not options.overwrite else ():
            require(not path.exists(), f"{path} exists; use --overwrite to replace it, or --skip-existing")
        interrupted = job.saved_state.exists() and not (options.resume or options.overwrite)
        require(
            not interrupted, f"{job.saved_state} holds an interrupted run; use --resume, or --overwrite to start again"
        )
        todo.append(job)

    written = {path.resolve() for job in jobs for path in (job.output, job.degraded)}
    if options.save_kernel:
        kernel = Path(options.save_kernel)
        require(len(jobs) == 1, "--save-kernel writes the kernel of one picture, and there are several")
        endings = VOLUME_ENDINGS if settings.restores_volumes else EXACT_ENDINGS
        require(kernel.suffix.lower() in endings, f"--save-kernel must end in {' or '.join(endings[:2])}")
        require_writable(kernel)
        require(kernel.resolve() not in read | written, f"--save-kernel {kernel} is also an input or an output")
        require(options.overwrite or not todo or not kernel.exists(), f"{kernel} exists; use --overwrite to replace it")
        written.add(kernel.resolve())
    for flag, name, kind, is_own in (
        ("--report", options.report, "report", is_report),
        ("--compare", options.compare, "page of bpp's", is_page),
    ):
        if name:
            require_writable(path := Path(name))
            require(path.resolve() not in read | written, f"{flag} {path} is also an input or an output")
            replaceable = options.overwrite or not path.exists() or is_own(path)
            require(replaceable, f"{path} exists and is not a {kind}; use --overwrite to replace it")
            written.add(path.resolve())
    return Batch(todo, finished, passed_over)


def what_differs(job: Job, settings: Settings, options: FileOptions, files: dict[str, int]) -> str | None:
    """`OTHER_INPUT`, `OTHER_SETTINGS`, or None if the job's output is what this run would make.

    An output that does not say where it came from, as those of earlier releases do not, is trusted.
    """
    marked = Origin.marked_in(job.output)
    if marked is None:
        return None
    own = Origin.of(locate(job.source), settings, options.data_range, files)
    return OTHER_INPUT if marked.input != own.input else OTHER_SETTINGS if marked.settings != own.settings else None


def listed(names: list[str]) -> str:
    """The first few."""
    return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")


def _expanded(source: str) -> list[str]:
    """Windows' shells leave `*` and `?` to the program."""
    if not re.search(r"[*?]", source) or os.path.lexists(source):
        return [source]
    return sorted(glob.glob(source.replace("[", "[[]"), recursive=True)) or [source]


def _inputs(options: FileOptions, passed_over: list[str]) -> Iterator[tuple[str, Path]]:
    """Each picture or series once, with the place that it takes in an output folder."""
    output, seen = Path(options.output).resolve(), set()
    for source in options.image:
        root = locate(source)
        require(_file_of(source).exists(), f"{source}: no such file or folder")
        found = [(source, Path(f"{source.removeprefix(SAMPLE)}.png" if source.startswith(SAMPLE) else root.name))]
        if root.is_dir():
            if kind := foreign_format(root):
                raise InputError(f"{source}: {refusal(kind)}")
            require(root.resolve() != output, f"--output is the input folder {source}; choose another")
            # Earlier results and references inside the input are not inputs.
            apart = (Path(name).resolve() for name in (output, FileOptions.output, options.reference) if name)
            results = [folder for folder in apart if root.resolve() in folder.parents]
            paths = [path for path in files_in(root) if not any(map(path.resolve().is_relative_to, results))]
            prefix = Path(root.resolve().name if len(options.image) > 1 else "")
            pictures = set(filter(looks_like_picture, paths))
            found = [(str(path), prefix / path.relative_to(root)) for path in paths if path in pictures]
            others = {path: foreign_format(path) for path in paths if path not in pictures}
            # Those whose format has a name come first, since only a few are shown.
            passed_over += [f"{path} ({kind})" for path, kind in others.items() if kind]
            passed_over += [str(path) for path, kind in others.items() if not kind]
        for name, place in found:
            if (index := split_series(locate(name))[1]) is not None:
                name, endings = name.rpartition(":")[0], [f":{index}"]
            else:
                endings = series_in(locate(name))
            for ending in endings:
                if (identity := os.path.abspath(locate(name)) + ending) not in seen:
                    seen.add(identity)
                    own = place.with_name(place.name.removesuffix(ending))
                    yield name + ending, own.with_stem(own.stem + ending.replace(":", "-"))


def _file_of(source: str) -> Path:
    return split_series(locate(source))[0]


def _name_outputs(inputs: list[tuple[str, Path]], options: FileOptions, simulate: bool) -> list[Job]:
    output = Path(options.output)
    if not (output.is_dir() or options.output.endswith(("/", os.sep))):
        one_file = len(options.image) == len(inputs) == 1 and not locate(options.image[0]).is_dir()
        if output.suffix.lower() in WRITABLE:
            require(one_file, f"--output {output} is a file, and several pictures need a folder")
            return [Job(inputs[0][0], output, inputs[0][1].name)]
        endings = ", ".join(WRITABLE)
        require(
            not (one_file and output.suffix), f"cannot write {output}: end it in one of {endings}, or in / for a folder"
        )

    jobs, taken = {}, set[str]()
    wanted = {source: lossless_name(locate(source), place) for source, place in inputs}
    # Pictures that keep their name choose first: a.png stays, and a.jpg becomes a.jpg.png.
    for source, place in sorted(inputs, key=lambda item: wanted[item[0]] != item[1]):
        ending = wanted[source].suffix
        renamed = [place.name + ending] if place.suffix != ending else []
        for name in chain([wanted[source].name, *renamed], (f"{place.stem}-{number}{ending}" for number in count(2))):
            job = Job(source, output / place.with_name(name), place.with_name(name).as_posix())
            claims = {str(path).casefold() for path in ((job.output, job.degraded) if simulate else (job.output,))}
            if not claims & taken:
                break
        jobs[source] = job
        taken |= claims
    return [jobs[source] for source, _ in inputs]
