"""The flags for one person against a norm, and for harmonised tables."""

from fodbids.cli.flags import FILE, FlagGroup


def norm_flags(add: FlagGroup) -> None:
    """The flags of `NormSettings`."""
    add.value(
        "--controls",
        "norms.controls",
        str,
        "group level: fit a norm to these people, as in group=control, and score all others",
        metavar="VARIABLE=LEVEL",
    )
    add.value(
        "--norm",
        "norms.norm",
        text="score people against this norm.npz; with --controls, add their scanner to it first",
        **FILE,
    )
    add.values(
        "--norm-bundles",
        "norms.bundles",
        str,
        "look only in these bundles, such as CST or AF_L (default: all, and regions)",
        metavar="NAME",
    )
    add.values(
        "--direction",
        "norms.directions",
        str,
        "look only for low or for high values, as in low, or fa=low md=high (default: both)",
        metavar="[MEASURE=]SIDE",
    )
    add.switch(
        "--harmonize",
        "norms.harmonize",
        "group level: also write tables without the differences between sites (ComBat)",
    )
    add.value(
        "--harmonization",
        "norms.harmonization",
        text="group level: likewise, with the harmonization.npz of an earlier study",
        **FILE,
    )
