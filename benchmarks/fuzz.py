"""Feed one of bpp's own parsers with mutated inputs, and print any that ends otherwise than in an `InputError`."""

import argparse
import json
import os
import re
import signal
import tempfile
import time
import traceback
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bpp.batch.resume import Resumer
from bpp.cli.options import parse_options
from bpp.images.read import read_stack
from bpp.restoration.arrays import choose_device
from bpp.restoration.engine import Engine
from bpp.restoration.output import Output
from bpp.restoration.settings import Settings
from bpp.restoration.stack import Stack
from bpp.runtime.errors import InputError
from bpp.runtime.interrupt import Interrupt

MOST_SECONDS, MOST_BYTES = 5, 200_000_000

Parser = tuple[Callable[[bytes], object], list[bytes]]
"""With inputs that it takes."""

_WORDS = """0 -1 1e308 1e-320 1e999 nan inf -0 .5 1,500 1_0 99999999999999999999 ² ٣ − x × / : ; , . " ' # [ ]
{ } & * ! | > null true "" [] {} [[]] *a &a <<: ? !!binary %YAML --- sep= GB auto shake disk: \\u0000"""
_PIECES = [*(word.encode() for word in _WORDS.split()), b" ", b"\n", b"\t", b"\r", b"\0", b"\xff", b"\xc2\xa0"]


def mutated(seeds: list[bytes], random: np.random.Generator) -> bytes:
    """Words are dropped, repeated, replaced and put in, and bytes flipped."""
    words = re.findall(rb"[\w.+-]+|.", seeds[random.integers(len(seeds))], re.DOTALL)
    for _ in range(random.geometric(0.5)):
        place, piece = int(random.integers(len(words))), _PIECES[random.integers(len(_PIECES))]
        word = words[place]
        repeated = (word * int(10 ** random.uniform(0, 4.5)))[:200_000]
        other = words[random.integers(len(words))]
        words[place] = (b"", repeated, piece, piece, piece + word, other, random.bytes(1))[random.integers(7)]
    return b"".join(words)


def _tables() -> Parser:
    def parse(data: bytes) -> object:
        Path("k.csv").write_bytes(data)
        return Settings(kernel="k.csv")

    seeds = [b"0.5,1,0\n2,0.25,3\n", b"sep=;\n0,5;1;0\n2;0,25;3;", b'# a\n"0,5"\t1\n2\t1e-3', b",0,1\n0,5,6\n1,7,8"]
    return parse, [*seeds, b"1 2\n3 4\n# bpp kernel, version 1: error 0.0060\n"]


def _names() -> Parser:
    seeds = [b"gaussian:1.6", b"gaussian:2,1,30", b"disk:3", b"motion:15,30", b"box:5", b"shake:45", b"bicubic"]
    return lambda data: Settings(kernel=os.fsdecode(data)), seeds


def _sizes() -> Parser:
    def parse(data: bytes) -> object:
        return parse_options(["--image=a", *(f"--{flag}" for flag in os.fsdecode(data).split("&"))])

    seeds = b"max-memory=1.5GiB blocks=3x5 halo=16 noise-level=7.65/255 devices=0,2 axes=ZYX seed=4&scale=2 gain=2.5"
    return parse, seeds.split()


def _configs() -> Parser:
    def parse(data: bytes) -> object:
        Path("c.yaml").write_bytes(data)
        return parse_options(["--image=a", "--config=c.yaml"])

    seeds = [b"version: 1\nimage: &a [a.png, 'b']\ntol: 1e-5\nblocks: [2, 3]\nrho:\n", b"{sigma: &a 0.1, rho: *a}"]
    return parse, [*seeds, b"kernel:\n  - disk:2\n  - |-\n    box:3\nsimulate: yes\n"]


def _saved_states() -> Parser:
    """Only the header is mutated, with the JSON in it. The tensors follow it unchanged."""
    folder = Path(__file__).parents[1] / "tests" / "formats" / "v4"
    content, picture = (folder / "restored" / "a.tif.resume").read_bytes(), read_stack(folder / "a.tif")
    end = 8 + int.from_bytes(content[:8], "little")
    given = Settings(weights="bundled-v1", kernel="gaussian:1", noise="poisson", max_sweeps=3, tol=0)
    engine, header = Engine(given), json.loads(content[8:end])
    seeds = [f"{key}={text}".encode() for key, text in header["__metadata__"].items()]

    def parse(data: bytes) -> object:
        key, _, text = data.decode(errors="replace").partition("=")
        if key in header["__metadata__"]:
            data = json.dumps({**header, "__metadata__": {**header["__metadata__"], key: text}}).encode()
        Path("a.resume").write_bytes(len(data).to_bytes(8, "little") + data + content[end:])
        resumer = Resumer(Path("a.resume"), True, Interrupt(), {})
        own, settings = resumer.inputs_for(picture, given)
        stack = Stack(own, settings, None, None, "a", resumer.as_before)
        stack.outputs["image"] = Output(own, own.pixels.dtype, stack.white)
        resumer.attach(stack)
        stack.restore(lambda request, one: engine.restore(request, choose_device("cpu", None), [resumer, stack], one))
        return stack.result(stack.outputs["image"].picture, stack.white)

    return parse, [content[8:end], *seeds]


PARSERS = {"tables": _tables, "names": _names, "sizes": _sizes, "configs": _configs, "resume": _saved_states}


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parser", choices=PARSERS)
    options.add_argument("--seconds", type=float, default=600)
    options.add_argument("--seed", type=int, default=1)
    args = options.parse_args()
    (parse, seeds), random = PARSERS[args.parser](), np.random.default_rng(args.seed)
    found: set[Any] = set()

    def too_slow(*_: object) -> None:
        raise SystemError(f"over {MOST_SECONDS} s")

    signal.signal(signal.SIGVTALRM, too_slow)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        parse(seeds[0])
        tracemalloc.start()
        count, stop = 0, time.monotonic() + args.seconds
        while time.monotonic() < stop:
            data, count = mutated(seeds, random), count + 1
            tracemalloc.reset_peak()
            signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
            try:
                parse(data)
                if tracemalloc.get_traced_memory()[1] > MOST_BYTES:
                    raise MemoryError(f"over {MOST_BYTES} bytes")
            except Exception as error:
                cause = error.__cause__ if isinstance(error.__cause__, SystemError | MemoryError) else error
                own = [
                    frame for frame in traceback.extract_tb(error.__traceback__) if "bpp" in Path(frame.filename).parts
                ]
                place = type(cause).__name__, own and f"{Path(own[-1].filename).name}:{own[-1].lineno}"
                if not isinstance(cause, InputError) and str(place) not in found:
                    found.add(str(place))
                    print(*place, str(cause)[:100], len(data), data[:200], flush=True)
            finally:
                signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(f"{args.parser}: {count} inputs, {len(found)} kinds of failure")
    raise SystemExit(bool(found))


if __name__ == "__main__":
    main()
