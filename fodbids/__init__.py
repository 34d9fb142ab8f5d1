"""A BIDS App that estimates fibre orientation distributions from diffusion MRI."""

import os

__version__ = "0.1.0"

# nipype contacts a server on first use unless these are set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"
os.environ["NO_ET"] = "1"
