"""Denoise, inpaint, deblur or recover photographs."""

import argparse
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ampx._api import check
from ampx._api.backend import INSTALL
from ampx._base.records import Array
from ampx._cli import flags, image_files, image_tasks, inputs, pictures, read, store, terminal
from ampx._cli.pictures import Picture
from ampx.imaging._recover import recover_quietly


def add_arguments(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, task: Any = None) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary)
        own.set_defaults(task=task, sigma=None, mask=None, kernel=None)
        add, output = own.add_argument, "a picture; for several pictures, a folder"
        if task is None:
            add("A", metavar="A_FILE", help="the matrix: a column for each pixel, row by row")
            add("y", metavar="Y_FILE", help="the measurements, q for each image")
            output += "; or .npy, for the values as they are"
        else:
            add("files", nargs="+", type=Path, metavar="FILE", help="PNG, JPEG, TIFF, or a folder")
        add("-o", "--output", type=Path, required=True, metavar="OUT", help=output)
        if name != "simulate":
            add(
                "--sigma",
                type=_positive(math.inf),
                help="the noise's standard deviation, in the file's values, such as 0 to 255 "
                "(default: estimated)",
            )
        add(
            "--backend",
            choices=INSTALL,
            help="the array library that does the work (default: AMPX_BACKEND, or else numpy)",
        )
        return own

    command("denoise", "Remove noise.", image_tasks.denoise)
    command("inpaint", "Fill in missing pixels.", image_tasks.inpaint).add_argument(
        "--mask", type=Path, help="white is missing (default: the file's own transparency)"
    )

    deblur = command("deblur", "Undo a known blur.", image_tasks.deblur)
    add = deblur.add_mutually_exclusive_group(required=True).add_argument
    add(
        "--width",
        type=_positive(math.inf),
        metavar="PIXELS",
        help="the standard deviation of a Gaussian blur",
    )
    add("--kernel", metavar="FILE", help="the blur of one point, as a picture or a table")

    summary = "Measure by random projections, recover, and print the PSNR."
    add = command("simulate", summary, image_tasks.simulate).add_argument
    add("--rate", type=_positive(1), default=0.25, help="measurements per value (default: 0.25)")
    add("--seed", type=_seed, default=0, help="of the projections (default: 0)")
    add(
        "--compare",
        action="store_true",
        help="write the picture, its back-projection and the recovery side by side",
    )

    recover = command("recover", "Recover images from a matrix and its measurements.")
    recover.set_defaults(weights=None, shared_support=False, dtype=None, free=None)
    add = recover.add_argument
    add("--shape", type=_shape, required=True, metavar="HxW", help="such as 64x64, or 64x64x3")
    add("--real", action="store_true", help="the image is real, although A or Y is complex")
    add("--missing", action="store_true", help="empty and NaN cells of Y_FILE were not measured")
    flags.add_layout(recover.add_argument_group("where a file can be read in two ways"))


def run(args: argparse.Namespace) -> int:
    if args.task is None:
        return _recover(args)
    import PIL  # noqa: F401

    others = [args.mask, args.kernel and read.split_name(args.kernel)[0]]
    task = args.task(args)
    pairs = image_files.planned(args.files, args.output, [path for path in others if path])
    failed = 0
    for source, target in pairs:
        try:
            picture = pictures.read(source)
            # Filling in a picture's transparency leaves none.
            opaque = args.task is image_tasks.inpaint and args.mask is None
            pictures.check_holds(target, picture._replace(alpha=None) if opaque else picture)
            try:
                result, words = task(picture)
            except (MemoryError, ValueError) as error:
                raise ValueError(f"{source}: {str(error) or 'it does not fit in memory'}") from None
            pictures.write(target, result)
            print(f"{source}: {words}; wrote {target}", flush=True)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and error.filename:
                _complain(f"{error.filename}: {error.strerror}")
            else:
                _complain(str(error))
            failed += 1
    return int(failed > 0)


def _recover(args: argparse.Namespace) -> int:
    table = inputs.matrix(args)
    A, y, output, shape = (
        table.values,
        inputs.measurements(args, table)[0].values,
        args.output,
        args.shape,
    )
    if math.prod(shape) != A.shape[-1]:
        raise ValueError(f"--shape has {math.prod(shape)} values, but A has {A.shape[-1]} columns")
    n, as_array = math.prod(check.batch_shape(A, y)), output.suffix.lower() == ".npy"
    one_file = as_array or (n == 1 and not output.is_dir())
    targets = [output] if one_file else [output / f"{i:0{len(str(n - 1))}}.png" for i in range(n)]
    image_files.refuse_inputs(targets, [read.split_name(name)[0] for name in (args.A, args.y)])
    if not as_array:
        import PIL  # noqa: F401
    if one_file:
        store.check_writable(output, (*pictures.FORMATS, ".npy"))
    else:
        image_files.make_folder(output)

    channel_axis, progress = 2 if len(shape) == 3 else None, terminal.shows_progress()
    answer = recover_quietly(
        A, y, shape, args.sigma, None, args.real, channel_axis, args.backend, progress
    )
    images, sound = answer.image.reshape(n, *shape), answer.status.ravel() == 0
    for i in np.flatnonzero(~sound):
        _complain(f"{args.y}: image {i} holds NaN or infinity, or has no measurement")
    if not sound.any():
        return 1
    words = f"{n:,} image{'s' * (n != 1)}, sigma {np.median(answer.sigma.ravel()[sound]):.3g}"
    if as_array:
        with store.replacing(output) as file:
            np.save(file, answer.image)
    else:
        images = np.abs(images) if np.iscomplexobj(images) else images
        black, white = _range(images[sound])
        words += f", black is {black:.4g} and white is {white:.4g}"
        for i in np.flatnonzero(sound):
            values = np.atleast_3d((images[i] - black) * (255 / (white - black)))
            pictures.write(targets[i], Picture(np.zeros(0, np.uint8)).showing(values))
    print(f"{words}; wrote {output}")
    return int(not sound.all())


def _range(images: Array) -> tuple[float, float]:
    """The values for black and for white: a usual range if it suits the images, else theirs."""
    low, high = np.percentile(images, [1, 99])
    for white in 1, 255, 65535:
        if low > -0.1 * white and 0.1 * white < high < 1.1 * white:
            return 0, white
    low, high = float(images.min()), float(images.max())
    return low, high if high > low else low + max(abs(low), 1)


def _complain(message: str) -> None:
    print("ampx: error:", " ".join(message.split()), file=sys.stderr, flush=True)


def _positive(most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (0 < float(text) <= most and math.isfinite(float(text))):
            limit = f", and at most {most:g}" * math.isfinite(most)
            raise argparse.ArgumentTypeError(f"expected a number above 0{limit}; got {text!r}")
        return float(text)

    return number


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected an integer from 0 up, got {text!r}")
    return int(text)


def _shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+[x×,]\d+([x×,][13])?", text.lower()):
        raise argparse.ArgumentTypeError(f"expected a shape such as 64x64 or 64x64x3, got {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))
