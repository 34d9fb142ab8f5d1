"""Keep trained networks, and the checkpoints of unfinished ones, on disk."""

import hashlib
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path

from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.io.locks import holding
from fodbids.io.weights import load_weights, save_weights

CHECKPOINT_SUFFIX = ".checkpoint.npz"
logger = logging.getLogger(__name__)


def digest(settings: object) -> str:
    """A short name for JSON-ready settings."""
    text = json.dumps(settings, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Checkpoints:
    """The state of the training that will write `model_file`, saved at most every `interval` s.

    Trainings with different `key`s never resume from one another.
    """

    def __init__(self, model_file: Path, key: str = "", interval: float = 30.0) -> None:
        self.path = model_file.with_name(f"{model_file.stem}{key and '-'}{key}{CHECKPOINT_SUFFIX}")
        self._interval = interval
        self._due = 0.0

    def load(self) -> Weights | None:
        """The last saved state, if there is one."""
        state = _load_if_sound(self.path)
        if state is not None:
            logger.warning("Resuming from %s", self.path)
        return state

    def save(self, state: Weights) -> None:
        """Keep `state`, unless another was kept a moment ago."""
        if time.monotonic() >= self._due:
            save_weights(state, self.path)
            self._due = time.monotonic() + self._interval

    def discard(self) -> None:
        """Forget the state of a finished training."""
        self.path.unlink(missing_ok=True)


def load_or_train(path: Path, train: Callable[..., Weights]) -> Weights:
    """The network at `path`. If it is missing or damaged, one job trains it and the rest wait.

    `train` takes the keywords `resume` and `checkpoint`.
    """
    try:
        return load_weights(path)  # Takes no lock, so a filled cache may be read-only.
    except InputError:
        pass
    with holding(path):
        if _load_if_sound(path) is None:
            checkpoints = Checkpoints(path)
            save_weights(train(resume=checkpoints.load(), checkpoint=checkpoints.save), path)
            checkpoints.discard()
        return load_weights(path)


def _load_if_sound(path: Path) -> Weights | None:
    if not path.exists():
        return None
    try:
        return load_weights(path)
    except InputError as error:
        logger.warning("Training afresh, because %s", error)
        return None
