"""The command's arguments. This module imports nothing heavy, so that `--help` is quick."""

import argparse
from typing import Any, NoReturn

from vbjax._version import __version__


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and whose flags must be spelled in full."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def make_parser() -> Parser:
    """The parser. Each command's name is also that of the module that runs it."""
    parser = Parser(prog="vbjax", description="Bayesian model inversion at every voxel.")
    parser.add_argument("--version", action="version", version=f"vbjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_demo, _fit):
        add(commands)
    return parser


def _command(commands: Any, name: str, purpose: str, out: str | None = None) -> Parser:
    parser = commands.add_parser(
        name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
    )
    add = parser.add_argument_group("output and speed").add_argument
    where = f"folder for the maps and report.html{f' (default: {out})' if out else ''}"
    add("--out", metavar="DIR", default=out, required=out is None, help=where)
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("--no-report", dest="report", action="store_false", help="write the maps alone")
    add("--threads", type=int, metavar="N", help="default: one for each core")
    return parser


def _demo(commands: Any) -> None:
    _command(
        commands, "demo", "simulate a phantom, fit it, and show the truth beside it", "vbjax-demo"
    )


def _fit(commands: Any) -> None:
    add = _command(commands, "fit", "fit your own model at every voxel of an image").add_argument
    add("model", metavar="MODEL.py", help="defines model, or energy and init")
    add("image", metavar="IMAGE", nargs="+", help="a series, or its volumes in order")
    add("--mask", metavar="IMAGE", help="fit only where this is not zero")
    add(
        "--input",
        metavar="NAME=FILE",
        action="extend",
        nargs="+",
        default=[],
        help="adds data[NAME]: shared if FILE is text, one for each voxel if it is an image",
    )
    add("--max-iterations", type=int, metavar="N", help="the most sweeps for one voxel")
    add("--starts", type=int, metavar="N", help="fit from N starts, and map the number of optima")
    add(
        "--importance-draws",
        type=int,
        metavar="N",
        help="check the approximation, and map Pareto k",
    )
