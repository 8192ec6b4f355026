"""A TensorBoard event file whose errors, such as a full disk, are raised in the caller's thread."""

import os
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from typing import Any

from torch import Tensor


class EventFile:
    """TensorBoard's modules are imported on first use, since they are slow to load and many runs need none."""

    def __init__(self, folder: Path) -> None:
        from torch.utils.tensorboard import summary

        folder.mkdir(parents=True, exist_ok=True)
        self._path, self._summary = folder / f"events.out.tfevents.{int(time.time())}.{os.getpid()}", summary
        self._appending = threading.Lock()
        self._pool, self._pictures = ThreadPoolExecutor(1), list[Future[None]]()
        self._add(file_version="brain.Event:2")

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._add(summary=self._summary.scalar(tag, value), step=step)

    def add_image(self, tag: str, picture: Tensor, step: int) -> None:
        """Encoding is slow, so a thread does it. The `picture` must not change, and is in the file after `wait`."""

        def add() -> None:
            self._add(summary=self._summary.image(tag, picture, dataformats="CHW"), step=step)

        self._pictures.append(self._pool.submit(add))

    def wait(self) -> None:
        while self._pictures:
            self._pictures.pop().result()

    def add_lines(self, tag: str, lines: list[str]) -> None:
        """TensorBoard reads text as Markdown. Indented, it is shown as it is, whatever names of files it holds."""
        text = "".join(f"    {part}\n" for line in lines for part in line.splitlines())
        self._add(summary=self._summary.text(tag, text.encode(errors="backslashreplace").decode()))

    def add_layout(self, layout: Mapping[str, Mapping[str, list[str]]]) -> None:
        """For the Custom Scalars page: by section and by chart, the tags that it shows."""
        charts = {name: {title: ["Multiline", tags] for title, tags in part.items()} for name, part in layout.items()}
        self._add(summary=self._summary.custom_scalars(charts))

    def add_settings(self, settings: Mapping[str, Any]) -> None:
        """For the HParams page, on which this folder's scalars are the run's scores."""
        from bpp.runtime.hyperparameters import session_summaries

        for summary in session_summaries(settings):
            self._add(summary=summary)

    def _add(self, **fields: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        RecordWriter(record := BytesIO()).write(Event(wall_time=time.time(), **fields).SerializeToString())
        with self._appending, self._path.open("ab") as file:
            file.write(record.getvalue())
