"""Build the parser of the command line from the commands' own flags."""

import argparse
from typing import NoReturn

from vbjax._version import __version__
from vbjax.cli.commands import COMMANDS, find_command


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def make_parser() -> Parser:
    """The parser of `vbjax` and all its commands.

    Flags must be spelled in full, since a new flag could make an abbreviation ambiguous.
    """
    parser = Parser(
        prog="vbjax", description="Bayesian model inversion at every voxel.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"vbjax {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        command = find_command(name)
        subparser = subparsers.add_parser(
            name,
            help=command.SUMMARY,
            description=_as_sentence(command.SUMMARY),
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
    return parser


def _as_sentence(phrase: str) -> str:
    # `str.capitalize` would also turn "GLM" into "glm".
    return f"{phrase[0].upper()}{phrase[1:]}."
