"""Fit a model to sample data that needs no download, by the commands that you would use on your own.

ratings: synthetic film ratings. spectra: the Indian Pines hyperspectral image. kinetics: fluorescence
during a reaction, with missing cells. TensorLy ships the last two.
"""

import shlex
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, log


class _Demo(NamedTuple):
    file: str
    write: Callable[[Path], None]
    about: str
    flags: str
    own_file: str


def _write_ratings(path: Path) -> None:
    from ..jobs.samples import ratings

    ratings().to_csv(path, index=False)


def _write_spectra(path: Path) -> None:
    import numpy as np
    from tensorly.datasets import load_indian_pines

    image = np.asarray(load_indian_pines().tensor, np.float32)
    np.save(path, image.reshape(-1, image.shape[-1]))


def _write_kinetics(path: Path) -> None:
    import numpy as np
    from tensorly.datasets import load_kinetic

    data = load_kinetic()
    np.save(path, np.where(data.missing_values_position, np.nan, data.tensor))


_DEMOS = {
    "ratings": _Demo(
        "synthetic-ratings.csv",
        _write_ratings,
        "synthetic ratings, drawn from planted tastes and noise",
        "--model completion --rank 16 --holdout 0.2",
        "ratings.csv",
    ),
    "spectra": _Demo(
        "indian-pines.npy",
        _write_spectra,
        "real: the Indian Pines hyperspectral image that TensorLy ships, as pixels × bands",
        "--model nmf --rank 8",
        "spectra.csv",
    ),
    "kinetics": _Demo(
        "kinetics.npy",
        _write_kinetics,
        "real: TensorLy's fluorescence of a reaction, as sample × emission × excitation × time",
        "--model cp --rank 4 --bounds 0: --holdout 0.1",
        "tensor.npy",
    ),
}


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", choices=_DEMOS, default="ratings", help="ratings by default")
    parser.add_argument("--out", metavar="DIR", help="where its files go (factorcd-demo/NAME)")


def run(args: Namespace) -> dict[str, Any]:
    from ..analysis.report import report
    from ..storage.addresses import locate
    from ..storage.litter import contents

    demo, folder = _DEMOS[args.name], Path(args.out or f"factorcd-demo/{args.name}")
    data, store = folder / demo.file, folder / "model.zarr"
    if folder.exists() and not data.exists() and (folder.is_file() or contents(locate(folder))):
        raise InputError(f"{folder} holds other files. Nothing was changed. Give --out a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    log.info(f"The data is {demo.about}.")
    demo.write(data)
    fitted = _command(args, "fit", data, *demo.flags.split(), "--seed", 0, "--out", store)
    result = {"data": demo.about, **fitted}
    report(store, folder / "report.html", data=data if args.name != "ratings" else None, metrics=result)
    result["report"] = str(folder / "report.html")
    if args.name == "ratings":
        result |= _command(args, "recommend", store, "--user", 7)
    return {**result, "for_your_own_file": f"factorcd fit {demo.own_file} {demo.flags} --out model.zarr"}


def _command(args: Namespace, *words: object) -> dict[str, Any]:
    """Show a command, and give its result."""
    from . import build_parser

    argv = list(map(str, words))
    log.info(f"$ factorcd {shlex.join(argv)}")
    inner = build_parser()[0].parse_args([*argv, "--json", *["--quiet"] * args.quiet])
    return inner.run(inner)
