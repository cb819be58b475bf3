"""`vbjax compare`: map which model is the most probable."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from vbjax.cli.flags import add_output_flags
from vbjax.errors import InputError

if TYPE_CHECKING:
    from vbjax.imaging.output import ImageResults

SUMMARY = "map which model is the most probable"


def add_arguments(parser: ArgumentParser) -> None:
    """Declare the flags."""
    add_output_flags(parser)
    add = parser.add_argument
    add("folders", metavar="DIR", nargs="*", help="one subject's results, for each model")
    add(
        "--model",
        metavar=("NAME", "DIR"),
        nargs="+",
        action="append",
        help="for a group: a model's results, subjects in one order",
    )
    add("--evidence", choices=["cvlme", "free-energy"], default="cvlme", help="default: cvlme")


def folders_read(arguments: Namespace) -> list[str]:
    """The folders of every model and subject."""
    folders = list(arguments.folders)
    for _name, *paths in arguments.model or []:
        folders += paths
    return folders


def run(arguments: Namespace) -> "ImageResults":
    """Compare the results in the folders."""
    from vbjax.imaging.model_maps import compare_results

    return compare_results(_models(arguments), arguments.evidence, threads=arguments.threads)


def _models(arguments: Namespace) -> dict[str, list[str]]:
    """The folders of each model, by its name."""
    if arguments.folders and arguments.model:
        raise InputError(
            "Give either one subject's folders, or --model NAME DIR ... for each model."
        )
    models: dict[str, list[str]] = {}
    for name, *paths in arguments.model or _with_names(arguments.folders):
        if name in models:
            raise InputError("A model is given twice. Give each its own name and folders.")
        models[name] = paths
    return models


def _with_names(folders: list[str]) -> list[tuple[str, str]]:
    """Name each model after its folder, or after its whole path if two would have one name."""
    names = [Path(folder).resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = folders
    return list(zip(names, folders, strict=True))
