"""Many jobs, in local processes. Only the caller's process writes files."""

from collections.abc import Generator, Sequence
from concurrent.futures import Future, as_completed
from contextlib import suppress
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

from pebble import ProcessExpired

from gridmfg.algorithms.registry import LEARNERS, configured
from gridmfg.errors import Damaged, InputError, MissingExtra
from gridmfg.leaderboard.jobs import Job, Training
from gridmfg.leaderboard.results import RESULT, Result, Run, read_run
from gridmfg.leaderboard.verification import stored_policy
from gridmfg.leaderboard.workers import worker_pool
from gridmfg.support.files import naming


def run_job(job: Job) -> Run:
    """Train and score the job. A failure is returned as a run too, and not raised."""
    try:
        training = Training(job)
        training.run()
        return Run.of(training)
    except (Exception, SystemExit) as error:
        return Run.failed(job, error)


def is_finished(job: Job, root: Path) -> bool:
    """False only if the job's run failed, or a file of it is absent or damaged.

    A policy that could not be stored counts as absent once the extra that it needed is installed.

    Raises if the folder holds a run that is not this job's, or that cannot be read here. It must
    not be lost.
    """
    folder = root / job.folder
    if not (folder / RESULT).exists():
        return False
    try:
        with naming(folder):
            result = read_run(folder).result
        if result.error is None:
            _check_is_of(job, result, folder)
            if "'onnx' extra" in (result.policy_not_stored or "") and find_spec("onnx"):
                return False
            # The first release stored no policy of a user's learner, and no digest of its code.
            if not result.policy_not_stored and (job.learner in LEARNERS or result.code_digest):
                with suppress(MissingExtra):
                    stored_policy(result, folder)
    except Damaged:
        return False
    return result.error is None


def _check_is_of(job: Job, result: Result, folder: Path) -> None:
    if job.learner in LEARNERS:
        today = asdict(configured(job.learner, job.game, job.track, job.settings))
        if any(today.get(name) != value for name, value in result.settings.items()):
            raise InputError(f"{folder} holds a run with other tuned settings")
    if result.code_digest not in (None, job.own_code and job.own_code.digest):
        raise InputError(f"{folder} holds a run from before your code changed")


def run_locally(jobs: Sequence[Job], workers: int) -> Generator[tuple[Job, Run], None, None]:
    # What a user's learner keeps in memory, such as a solved game, must not reach the next job.
    has_own_learner = any(job.learner not in LEARNERS for job in jobs)
    with worker_pool(min(workers, len(jobs)), one_task_each=has_own_learner) as pool:
        running: dict[Future[Run], Job] = {pool.schedule(run_job, [job]): job for job in jobs}
        for future in as_completed(running):
            job, error = running.pop(future), future.exception()
            if isinstance(error, ProcessExpired):
                error = InputError(f"its process was terminated abruptly ({error.exitcode})")
            yield job, future.result() if error is None else Run.failed(job, error)
