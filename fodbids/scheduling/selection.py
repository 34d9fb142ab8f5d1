"""The runs that a command's flags select."""

from fodbids.inputs.datasets.layout import find_runs
from fodbids.inputs.datasets.validator import Validator, log_findings
from fodbids.inputs.reading.settings import ReadSettings
from fodbids.io.runs import Runs
from fodbids.settings import Settings


def find_selected(settings: Settings, validator: Validator = log_findings) -> Runs:
    """Search the datasets that `settings` names."""
    return find_runs(
        settings.bids_dir,
        participants=settings.participants,
        sessions=settings.sessions,
        filter_file=settings.filter_file,
        database_dir=settings.database_dir,
        derivatives=settings.derivatives,
        input_type=settings.input_type,
        validate=settings.validate,
        merge=settings.merge_runs,
        b0_threshold=ReadSettings(**settings.read).b0_threshold,
        validator=validator,
    )
