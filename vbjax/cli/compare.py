"""`vbjax compare`: maps of model probability."""

from argparse import Namespace
from pathlib import Path

from vbjax.errors import InputError
from vbjax.imaging.model_maps import compare_results
from vbjax.imaging.output import ImageResults


def run(arguments: Namespace) -> ImageResults:
    """Compare the results in the folders."""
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
    return compare_results(models, arguments.evidence, threads=arguments.threads)
