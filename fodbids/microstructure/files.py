"""The derivatives of the microstructure models."""

from fodbids.io.derivatives import MaskedImage
from fodbids.io.naming import RunNames
from fodbids.measures import of_source
from fodbids.microstructure.fitting import Microstructure
from fodbids.microstructure.registry import MODELS


def microstructure_images(names: RunNames, found: Microstructure) -> dict[str, MaskedImage]:
    """Each map with its sidecar, by its measure's name, such as `dki_mk`."""
    images = {}
    for model, maps in found.maps.items():
        about = {"Description": MODELS[model].description, "Parameters": found.parameters[model]}
        for param, measure in of_source(model).items():
            sidecar = {**measure.sidecar, "Model": about}
            images[measure.name] = MaskedImage(names.dwimap(model, param), maps[param], sidecar)
    return images
