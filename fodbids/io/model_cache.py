"""Keep trained networks, and the checkpoints of unfinished ones, on disk."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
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


@contextmanager
def exclusive(model_file: Path) -> Iterator[None]:
    """Wait until no other job is training towards `model_file`, and keep others out."""
    lock = FileLock(model_file.with_name(f".{model_file.name}.lock"))
    try:
        model_file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        logger.warning("Waiting for another job that is training %s", model_file)
        lock.acquire()
    except OSError as error:
        raise InputError(f"{model_file}: cannot be written ({error.strerror})") from error
    try:
        yield
    finally:
        lock.release()


def load_or_train(path: Path, train: Callable[..., Weights]) -> Weights:
    """The network at `path`. If it is missing or damaged, one job trains it and the rest wait.

    `train` takes the keywords `resume` and `checkpoint`.
    """
    try:
        return load_weights(path)  # Takes no lock, so a filled cache may be read-only.
    except InputError:
        pass
    with exclusive(path):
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
