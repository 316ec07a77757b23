"""What follows the last step, on either engine: the images, the plans and the scores."""

from collections.abc import Callable

from ..model.job import Job
from ..notices import WarningLog, notice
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
    plans = None
    if result.domain.tissue and result.folder:
        from .images import write_images

        display.say("writing images")
        image = write_images(result, job.output)
    if margin := job.output.margin:
        from .plans import plans_of

        display.say("drawing the plans")
        plans = plans_of(job.problem, job.output, result, margin)
        log.add([] if plans else [notice("no-standard-plan")])
        result.summary.update(log.summary())
    if plans:
        result.summary["plans"] = plans.summary
        if result.folder:
            plans.write(result.folder, result.domain)
    if job.output.follow_up:
        from .follow_up import score_follow_up

        display.say("scoring the follow-up")
        result.summary.update(score_follow_up(job.problem, job.output, result, plans))
    if profile and result.folder and job.output.report:
        from ..figures.run import write_report

        display.say("writing the report")
        write_report(job, result, profile(), image, plans.targets if plans else {})
