"""`vbjax compare`: maps of model probability."""

from argparse import Namespace
from pathlib import Path

from vbjax.cli.output import write_results
from vbjax.errors import InputError
from vbjax.files.folders import check_folder
from vbjax.imaging.comparison import compare_results


def run(arguments: Namespace) -> bool:
    """Compare, write the results, and tell whether any voxel has a verdict."""
    if arguments.folders and arguments.model:
        raise InputError(
            "Give either one subject's folders, or --model NAME DIR ... for each model."
        )
    listed = arguments.model or [[Path(path).resolve().name, path] for path in arguments.folders]
    if not arguments.model and len({name for name, _ in listed}) < len(listed):
        listed = [[path, path] for path in arguments.folders]
    models = {name: paths for name, *paths in listed}
    if len(models) < len(listed):
        raise InputError("A model is given twice. Give each its own name and folders.")
    check_folder(
        arguments.out, arguments.overwrite, inputs=[p for paths in models.values() for p in paths]
    )
    return write_results(
        arguments, compare_results(models, arguments.evidence, threads=arguments.threads)
    )
