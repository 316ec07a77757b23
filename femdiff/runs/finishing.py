"""What follows the last step, on either engine: the images, and the scores of a follow-up."""

from collections.abc import Callable

from ..model.job import Job
from ..notices import WarningLog
from ..results.profile import Profile
from ..results.result import Result
from .progress import Progress


def finish(
    job: Job,
    result: Result,
    profile: Callable[[], Profile] | None,
    log: WarningLog,
    display: Progress,
) -> None:
    """With a `profile`, also write the report."""
    image = None
    plans = {}
    if result.domain.tissue and result.folder:
        from .images import write_images

        display.say("writing images")
        image = write_images(result, job.output)
    if job.output.follow_up:
        from .follow_up import score_follow_up

        display.say("scoring the follow-up")
        scored = score_follow_up(job.problem, job.output, result)
        log.add(scored.warnings)
        result.summary.update(scored.summary)
        result.summary.update(log.summary())
        plans = scored.plans
    if profile and result.folder and job.output.report:
        from ..figures.run import write_report

        display.say("writing the report")
        write_report(job, result, profile(), image, plans)
