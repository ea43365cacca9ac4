"""What to tell the owner of a job that was not recovered."""

from unsketch.jobs.planning import recommended_measurements
from unsketch.jobs.recovery import Recovery
from unsketch.lowrank import Ranks

_DIVERGENCE_CURES = {
    "tiht": 'Plain TIHT is unstable on face-splitting rows, and with few rows. Use method "auto" '
    'or "trim_tiht", or a smaller step.',
    "trim_tiht": 'Use method "auto", or trim "auto", or a smaller step.',
    "kacz_tiht": "KaczTIHT is unstable when gamma, by default entries per measurement, is large. "
    'Use method "auto" or "trim_tiht", or a smaller gamma.',
}


def after_divergence(job: Recovery) -> str:
    return f"The iteration diverged. {_DIVERGENCE_CURES[job.spec.solver.method]}"


def after_poor_fit(job: Recovery, *, cut_short: bool) -> str:
    """The likely causes, the likeliest first."""
    shape = job.spec.operator.shape
    ranks = job.ranks or _first_unsupported(job)
    wanted = recommended_measurements(job.spec.operator.kind, shape, job.form, ranks)
    rule = (
        f"there are {job.count}, and {job.form.name} rank {job.form.describe_ranks(ranks)} "
        f"calls for about {wanted}"
    )
    causes = [
        "The operator differs from the sensor's: a wrong seed, the shape's modes in another "
        "order, or another kind or distribution. Compare them with the sensor's settings.",
        "The readings are out of order, or so many were dropped that their rows cannot be found. "
        "Keep lost readings in place as null.",
    ]
    if job.count < wanted:
        likeliest = job.ranks or max(ranks) <= 2
        causes.insert(0 if likeliest else 2, f"Too few measurements: {rule}. Send more.")
    if job.ranks:
        causes.append('The tensor is far from the rank given. Try rank "auto".')
    if job.spec.solver.method != "auto":
        causes.insert(0, 'This method needs several times the measurements of "auto". Try that.')
    if cut_short:
        causes.insert(0, "The solver ran into time_limit or max_iterations. Allow it more.")
    listed = " ".join(f"({number}) {cause}" for number, cause in enumerate(causes, start=1))
    return f"No tensor was found that predicts unseen measurements. Likely causes: {listed}"


def _first_unsupported(job: Recovery) -> Ranks:
    """The lowest rank, the same in every mode, that the measurements do not reliably recover."""
    operator, ranks = job.spec.operator, job.least_ranks
    while recommended_measurements(operator.kind, operator.shape, job.form, ranks) <= job.count:
        higher = job.form.cap_ranks(operator.shape, (max(ranks) + 1,) * len(ranks))
        if higher == ranks:
            break
        ranks = higher
    return ranks
