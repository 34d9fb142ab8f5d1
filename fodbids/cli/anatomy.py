"""The flags that use an anatomical image."""

from fodbids.cli.flags import FILE, FlagGroup


def anatomy_flags(add: FlagGroup) -> None:
    """Which image is used."""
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
