"""The flags of `fodbids BIDS_DIR OUTPUT_DIR LEVEL`. Importing this loads no numerical library."""

import argparse
import re
import sys
from collections.abc import Callable
from typing import NoReturn

from fodbids import __version__
from fodbids.cli.flags import DIR, FILE, FlagGroup, absolute_path, number
from fodbids.cli.microstructure import microstructure_flags
from fodbids.cli.norms import norm_flags
from fodbids.cli.statistics import statistics_flags
from fodbids.estimators.registry import MODELS
from fodbids.exit_codes import ExitCode
from fodbids.settings import (
    CORRECTIONS,
    DEFAULT_MODEL,
    DENOISERS,
    PEAK_METHODS,
    TRACKERS,
    TRACT_FORMATS,
    UNRINGERS,
    PeakSettings,
    TrackSettings,
)

LEVELS = ("participant", "group")

_EPILOG = """other commands, each with its own --help:
  fodbids demo OUT      run on a simulated brain, a phantom and a small real scan
  fodbids train         train or fine-tune a network
  fodbids benchmark     compare the estimators
  fodbids microscopy    orientation distributions from 3D microscopy"""
_UNITS = {"k": 2**-20, "m": 2**-10, "g": 1, "t": 2**10}


class Parser(argparse.ArgumentParser):
    """A parser whose errors are short and exit with a BIDS App's codes."""

    def error(self, message: str) -> NoReturn:
        unknown_level = message.startswith("argument analysis_level")
        print(f"{self.prog}: error: {message}\nSee {self.prog} --help.", file=sys.stderr)
        sys.exit(ExitCode.UNKNOWN_LEVEL if unknown_level else ExitCode.USAGE)


def build_parser() -> Parser:
    """A flag that is not given is left out of the result, so that `Settings` holds the defaults."""
    parser = Parser(
        prog="fodbids",
        usage="%(prog)s bids_dir output_dir {participant,group} [options]",
        description="Fibre orientation distributions, peaks and tractography from diffusion MRI.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=absolute_path, help="a raw or preprocessed dataset")
    parser.add_argument("output_dir", type=absolute_path, help="where the derivatives go")
    parser.add_argument("analysis_level", choices=LEVELS, help="fit scans, or compare the results")
    parser.add_argument("--version", action="version", version=f"fodbids {__version__}")
    for title, fill in (
        ("choosing runs", selection_flags),
        ("reading a scan", reading_flags),
        ("correcting raw scans", _correction),
        ("the anatomical image", _anatomy),
        ("models and peaks", _models),
        ("tractography, bundles and connectomes", _tractography),
        ("microstructure and weighted streamlines", microstructure_flags),
        ("spaces, reports and the group level", _outputs),
        ("comparing groups of people", statistics_flags),
        ("one person against a norm, and harmonised tables", norm_flags),
        ("resources", _resources),
        ("control", _control),
    ):
        fill(FlagGroup(parser.add_argument_group(title)))
    return parser


def _label(prefix: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if not re.fullmatch(r"[\w+.-]+", label := text.removeprefix(prefix)):
            raise argparse.ArgumentTypeError(f"{text!r} is not a label such as 01 or {prefix}01")
        return label

    return parse


def _gigabytes(default_unit: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        match = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])i?b?)?", text.lower())
        if not match or not float(match[1]):
            raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 8000M or 8G")
        return float(match[1]) * _UNITS[match[2] or default_unit]

    return parse


def selection_flags(add: FlagGroup) -> None:
    """The flags that choose runs."""
    add.values(
        "--participant-label --participant_label",
        "participants",
        _label("sub-"),
        "subjects to process (default: all)",
        metavar="LABEL",
    )
    add.values(
        "--session-label --session-id",
        "sessions",
        _label("ses-"),
        "sessions to process (default: all)",
        metavar="LABEL",
    )
    add.value("--bids-filter-file", "filter_file", text='JSON with a pybids "dwi" query', **FILE)
    add.value("--bids-database-dir", "database_dir", text="pybids index, made if absent", **DIR)
    add.values("-d --derivatives", "derivatives", text="preprocessed data to use instead", **DIR)
    add.value(
        "--input-type",
        "input_type",
        ("auto", "bids", "qsiprep", "hcp", "prequal", "ukb"),
        "layout of the input (default: auto)",
    )
    add.switch("--merge-runs", "merge_runs", "join each session's runs, which must share a grid")
    add.switch(
        "--skip-bids-validation --skip_bids_validator",
        "validate",
        "accept a dataset that is not valid BIDS",
        "store_false",
    )


def reading_flags(add: FlagGroup) -> None:
    """The flags of `ReadSettings`."""
    bvalue = {"kind": number(float, 0), "metavar": "B"}
    add.values("--shell", "read.shells", text="b-values to use (default: all shells)", **bvalue)
    add.value(
        "--shell-tolerance",
        "read.shell_tolerance",
        text="how far a volume's b-value may be from its shell's",
        **bvalue,
    )
    add.value("--b0-threshold", "read.b0_threshold", text="highest b taken for b=0", **bvalue)
    add.value("--directions", "read.directions", number(int, 1), "keep N directions per shell")
    add.value("--mask", "read.mask", text="brain mask, on any grid in the scan's space", **FILE)
    add.value(
        "--bvec-convention",
        "read.bvec_convention",
        ("auto", "fsl", "voxel", "world"),
        "frame of the bvec file (default: auto, which is fsl except for QSIPrep)",
    )
    add.value(
        "--bvalue-scaling",
        "read.bvalue_scaling",
        ("auto", "yes", "no"),
        "multiply b by the squared length of its vector (default: auto)",
    )
    add.switch(
        "--correct-gradients",
        "read.correct_gradients",
        "apply the flip or swap that a failed gradient check finds",
    )


def correction_flags(add: FlagGroup) -> None:
    """The flags of `CorrectionSettings`."""
    add.switch("--no-correction", "correction.enabled", "fit raw scans as they are", "store_false")
    add.values(
        "--ignore",
        "correction.ignore",
        CORRECTIONS,
        f"leave out any of {', '.join(CORRECTIONS)}",
        metavar="STEP",
    )


def _correction(add: FlagGroup) -> None:
    correction_flags(add)
    add.value("--denoise-method", "correction.denoise", DENOISERS, "DIPY's MP-PCA (default: none)")
    add.value(
        "--unringing-method", "correction.unring", UNRINGERS, "DIPY's Gibbs removal (default: none)"
    )


def _anatomy(add: FlagGroup) -> None:
    add.value("--anat", "anat", text="a T1w or T2w image (default: the dataset's)", **FILE)
    add.switch("--no-anat", "use_anat", "use no anatomical image", "store_false")
    add.value(
        "--use-syn-sdc",
        "correction.syn_sdc",
        ("error", "warn"),
        "undo distortion with the anatomical image where there is no field map; with `warn`, a "
        "run that lacks what this needs goes on without it",
        nargs="?",
        const="error",
    )


def _models(add: FlagGroup) -> None:
    add.values(
        "--models",
        "models",
        tuple(MODELS),
        f"any of {', '.join(MODELS)} (default: {DEFAULT_MODEL}; for group, all that are found)",
        metavar="MODEL",
    )
    add.values("--model-file", "model_files", text="weights from `fodbids train`", **FILE)
    add.value(
        "--model-cache",
        "model_cache",
        text="where networks trained per protocol are kept (default: models/ in the work folder)",
        **DIR,
    )
    add.value("--response", "response", text="single-fibre response, MRtrix3 format", **FILE)
    add.value(
        "--peak-method",
        "peaks.method",
        PEAK_METHODS,
        f"how peaks are found (default: {PeakSettings.method})",
    )
    add.value(
        "--peak-count",
        "peaks.count",
        number(int, 1, 10),
        f"peaks per voxel (default: {PeakSettings.count})",
    )
    add.value(
        "--peak-threshold",
        "peaks.threshold",
        number(float, 0, 1),
        f"drop peaks below this share of the strongest (default: {PeakSettings.threshold})",
        metavar="X",
    )
    add.value("--random-seed", "seed", number(int, 0, 2**31 - 1), "for every draw (default: 0)")


def _tractography(add: FlagGroup) -> None:
    add.value(
        "--tracking",
        "tracking.method",
        TRACKERS,
        f"algorithm (default: {TrackSettings.method})",
    )
    add.value(
        "--streamlines",
        "tracking.count",
        number(int, 1, 10**9),
        f"streamlines per model (default: {TrackSettings.count})",
    )
    add.value(
        "--tracking-cutoff",
        "tracking.cutoff",
        number(float, 0),
        f"fODF amplitude at which streamlines stop (default: {TrackSettings.cutoff})",
        metavar="X",
    )
    add.values("--tract-format", "tracking.formats", TRACT_FORMATS, "file formats (default: tck)")
    add.switch(
        "--no-tissue-rules",
        "tracking.tissue_rules",
        "track by amplitude alone, even if the model has tissue maps",
        "store_false",
    )
    add.value(
        "--bundles",
        "bundles",
        str,
        "find and profile named bundles, such as AF or CST_L (with no names: all)",
        nargs="*",
        action="extend",
        metavar="NAME",
    )
    add.value(
        "--bundle-definitions",
        "bundle_definitions",
        text="TOML of your own bundles; --bundles can name built-in ones beside them",
        **FILE,
    )
    add.switch("--bundle-masks", "bundle_masks", "also write each bundle's voxels as a NIfTI mask")
    add.values(
        "--atlases",
        "atlases",
        str,
        "regions for connectomes and tables: a TemplateFlow atlas as NAME[:desc-X][:tpl-T], or a "
        "label image with a TSV of names",
        metavar="ATLAS",
    )
    add.values(
        "--maps",
        "maps",
        str,
        "your own maps to measure in bundles and regions, in the scan's, the T1w's or a template's "
        "space, such as r1=qmri/sub-{subject}_R1map.nii.gz; {session} and * work too",
        metavar="NAME=PATTERN",
    )


def _outputs(add: FlagGroup) -> None:
    add.values(
        "--output-spaces",
        "output_spaces",
        str,
        "spaces besides the scan's own: T1w; MNI152NLin2009aSym, which needs no download; or any "
        "of TemplateFlow's, such as MNI152NLin2009cAsym:res-2",
        metavar="SPACE",
    )
    add.switch("--fetch-templates", "fetch_templates", "download templates that are missing")
    add.value(
        "--reference-model",
        "reference_model",
        tuple(MODELS),
        "group level: the model that the others are compared with",
        metavar="MODEL",
    )
    add.values(
        "--exclude",
        "exclude",
        str,
        "group level: leave out the scans with a verdict (poor, or check and worse), these labels, "
        "or those that a table lists",
        metavar="WHO",
    )
    add.switch("--no-report", "report", "write no HTML report", "store_false")
    add.switch("--reports-only", "reports_only", "rebuild the reports from existing outputs")
    add.switch("--boilerplate-only", "boilerplate_only", "write the methods text and stop")


def _resources(add: FlagGroup) -> None:
    count = number(int, 1, 4096)
    add.value("--nprocs --nthreads --n-cpus", "nprocs", count, "CPUs (default: all allocated)")
    add.value("--omp-nthreads", "omp_nthreads", count, "most threads for one run")
    add.value(
        "--mem --mem-mb",
        "memory_gb",
        _gigabytes("m"),
        "memory to fit concurrent runs into, in MB or as 8G (default: all allocated)",
        metavar="SIZE",
    )
    add.value("--mem-gb", "memory_gb", _gigabytes("g"), "the same in GB", metavar="GB")
    add.switch("--low-mem", "low_mem", "process one run at a time")
    add.value("--use-plugin", "plugin_file", text="YAML naming a nipype plugin", **FILE)
    add.value(
        "-w --work-dir",
        "work_dir",
        text="keep intermediate files here (default: in OUTPUT_DIR/.work, until a run is done)",
        **DIR,
    )
    add.switch("--clean-workdir", "clean_workdir", "compute the selected runs afresh")
    add.switch("--resource-monitor", "resource_monitor", "log each step's time and memory")


def _control(add: FlagGroup) -> None:
    add.value("--config-file --recon-spec", "config_file", text="TOML preset of flags", **FILE)
    add.switch("--dry-run", "dry_run", "list the runs and write no derivatives")
    add.switch("--write-graph", "write_graph", "write the workflow to logs/graph.dot")
    add.switch("--sloppy", "sloppy", "a quick trial with few streamlines, marked as such")
    add.switch("--stop-on-first-crash", "stop_on_first_crash", "stop when anything fails")
    add.switch("-v --verbose", "verbose", "log more; twice for nipype's own log", "count")
    add.value(
        "--debug",
        "debug",
        str,
        "show tracebacks and keep intermediate files; any topics named are ignored",
        nargs="*",
        metavar="TOPIC",
    )
    add.switch("--notrack", "notrack", "always in force: no usage data is ever sent")
