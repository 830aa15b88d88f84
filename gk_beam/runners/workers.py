"""Setting up a worker process."""

from gk_beam.kernels import threads
from gk_beam.runners import beam_internals


def limit_worker_threads() -> None:
    """A runner starts one worker process for each core, so there the kernels must keep to one thread."""
    if beam_internals.is_worker_process():
        threads.use_one_thread()
