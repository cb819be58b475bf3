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
    for add in (_demo, _fit, _glm, _group, _compare):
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
    if name != "compare":
        _job(parser.add_argument_group("large jobs"))
    return parser


def _job(group: Any) -> None:
    add = group.add_argument
    add("--device", metavar="NAME", help="cpu, gpu or gpu:0,gpu:2; default: every GPU, else cpu")
    add("--precision", choices=["float64", "float32"], help="default: float64")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster there")
    add("--chunk-size", type=int, metavar="N", help="the most voxels in a chunk")
    add = group.add_mutually_exclusive_group().add_argument
    add("--checkpoint", metavar="DIR", help="default: inside --out, until the maps are written")
    add("--no-checkpoint", dest="checkpoint", action="store_false", default=None, help="keep none")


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
        help="map Pareto k, and means and SDs corrected by N weighted draws",
    )
    add(
        "--no-check",
        dest="check",
        action="store_false",
        default=None,
        help="do not map how far each posterior is from Gaussian",
    )


def _glm(commands: Any) -> None:
    parser = _command(commands, "glm", "fit a GLM to one subject's fMRI runs")
    many: Any = {"action": "extend", "nargs": "+"}
    add = parser.add_argument
    add("bold", metavar="BOLD", nargs="+", help="the runs, or one run's volumes")
    add(
        "--events",
        metavar="FILE",
        **many,
        help="a table or SPM .mat for each run, or FSL's or AFNI's files as NAME=FILE",
    )
    add("--design", metavar="FILE", **many, help="a ready design for each run, in place of events")
    add(
        "--contrast",
        metavar="NAME=SUM",
        action="append",
        default=[],
        help="such as 'faces=face - house'; rows between ';' give F",
    )
    add("--contrast-file", metavar="FILE", help="t contrasts: a table, or FSL's design.con")
    add("--tr", type=float, metavar="S", help="default: from the sidecar, else the header")
    add("--mask", metavar="IMAGE", help="default: automatic")

    add = parser.add_argument_group("design").add_argument
    add("--condition-column", metavar="NAME", help="default: trial_type")
    add(
        "--modulators",
        metavar="NAME",
        **many,
        default=[],
        help="adds CONDITION_x_NAME for these columns",
    )
    add("--hrf", help="glover (default) or spm, perhaps with +derivative and +dispersion")
    add("--high-pass", type=float, metavar="HZ", help="default: 0.01 with events, else 0 for none")
    add("--confounds", metavar="FILE", **many, help="a table for each run")
    add(
        "--confound-columns",
        metavar="NAME",
        **many,
        default=[],
        help="may hold *; default: all, or of fMRIPrep's the six of motion",
    )
    add(
        "--censor",
        metavar="FILE",
        **many,
        help="for each run, the scans to leave out, counted from 0; or AFNI's censor file",
    )

    add = parser.add_argument_group("data and model").add_argument
    add("--smooth", dest="smoothing", type=float, metavar="MM", help="the FWHM of a Gaussian")
    add(
        "--no-scaling",
        dest="scale",
        action="store_false",
        help="keep the data's units, not percent",
    )
    add("--noise", choices=["white", "ar1", "arma11"], help="default: ar1")
    add(
        "--components",
        metavar="FILE",
        **many,
        default=[],
        help="covariance components as the noise",
    )
    add("--method", choices=["reml", "ml", "em", "vml", "vb"], default="reml", help="default: reml")
    add("--pooled", action="store_true", help="one correlation structure for all voxels")
    _threshold(add)


def _group(commands: Any) -> None:
    add = _command(
        commands, "group", "test a contrast over subjects, with mixed effects"
    ).add_argument
    add("folders", metavar="DIR", nargs="+", help="each subject's results of vbjax glm")
    add("--contrast", metavar="NAME", required=True, help="a t contrast that all have")
    add("--covariates", metavar="FILE", help="a table with a row for each subject")
    _threshold(add)


def _compare(commands: Any) -> None:
    add = _command(commands, "compare", "map which model is the most probable").add_argument
    add("folders", metavar="DIR", nargs="*", help="one subject's results, for each model")
    add(
        "--model",
        metavar=("NAME", "DIR"),
        nargs="+",
        action="append",
        help="for a group: a model's results, subjects in one order",
    )
    add("--evidence", choices=["cvlme", "free-energy"], default="cvlme", help="default: cvlme")


def _threshold(add: Any) -> None:
    add(
        "--threshold",
        type=float,
        metavar="PERCENT",
        help="the signal change that the ppm is of; default: one prior SD",
    )
