"""Estimate the off-resonance field that distorts echo-planar images."""

from fodbids.correction.susceptibility.field import Encoding, Epi, Field, UnusableField
from fodbids.correction.susceptibility.opposed import opposed_field

__all__ = ["Encoding", "Epi", "Field", "UnusableField", "opposed_field"]
