"""Decoding a picture while something else is done: the first while PyTorch loads, and each next one during its
predecessor's restoration. Nothing here imports torch.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise

from bpp.batch.jobs import FileOptions, Job
from bpp.images.picture import Picture
from bpp.images.read import read_cost, read_stack
from bpp.images.sources import locate
from bpp.runtime.errors import InputError
from bpp.runtime.host_memory import available_bytes

_SHARE_OF_MEMORY = 0.1
"""The picture that is being restored has not counted on the next one, so that may take only so much of what is free."""
_MOST_VALUES = 2**27
"""Pillow's limit on pixels is one setting for all threads, and must not matter here."""


class ReadAhead:
    """Reads the pictures of `jobs`, which are taken in order. It holds at most one that has not been asked for.

    Under `--max-host-memory`, or with several devices, each is only read when it is asked for.
    """

    def __init__(self, jobs: list[Job], options: FileOptions) -> None:
        self._max_megapixels = options.max_megapixels
        jobs = jobs if options.devices == "1" and options.num_nodes == 1 and not options.host_limit else []
        self._following = dict(pairwise(jobs))
        self._started: dict[Job, Future[Picture]] = {}
        self._pool = ThreadPoolExecutor(1)
        if jobs:
            self._start(jobs[0])

    def picture(self, job: Job) -> Picture:
        """As `read_stack` gives it, with the same errors."""
        started, self._started = self._started.get(job), {}
        return started.result() if started else self._read(job)

    def start_after(self, job: Job) -> None:
        if job in self._following:
            self._start(self._following[job])

    def _start(self, job: Job) -> None:
        try:
            values, decoding = read_cost(locate(job.source))
        except InputError:  # it is reported in its turn
            return
        if values <= _MOST_VALUES and 4 * values + decoding <= _SHARE_OF_MEMORY * available_bytes():
            self._started = {job: self._pool.submit(self._read, job)}

    def _read(self, job: Job) -> Picture:
        return read_stack(locate(job.source), self._max_megapixels)
