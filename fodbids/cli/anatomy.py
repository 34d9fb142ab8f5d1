"""The flags that use an anatomical image."""

from fodbids.cli.flags import FILE, FlagGroup


def anatomy_flags(add: FlagGroup) -> None:
    """Which image is used."""
    add.value("--anat", "anat", text="a T1w or T2w image (default: the dataset's)", **FILE)
    add.switch("--no-anat", "use_anat", "use no anatomical image", "store_false")
