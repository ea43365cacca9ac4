"""What to tell the owner of a job that was not recovered."""

from unsketch.jobs.planning import recommended_patterns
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
    causes = [
        job.instrument.mistakes(),
        "The readings are out of order, or so many were dropped that their rows cannot be found. "
        "Keep lost readings in place as null.",
    ]
    if job.instrument.is_isotropic:
        ranks = job.ranks or _first_unsupported(job)
        if job.count < (wanted := _wanted(job, ranks)):
            rule = f"{job.form.name} rank {job.form.describe_ranks(ranks)} calls for about {wanted}"
            too_few = f"Too few measurements: there are {job.count}, and {rule}. Send more."
            causes.insert(0 if job.ranks or max(ranks) <= 2 else 2, too_few)
    else:
        causes.append("The tensor is no picture, or there are too few readings for its detail.")
    if job.ranks:
        causes.append('The tensor is far from the rank given. Try rank "auto".')
    if job.spec.solver.method != "auto":
        causes.insert(0, 'This method needs several times the measurements of "auto". Try that.')
    if cut_short:
        causes.insert(0, "The solver ran into time_limit or max_iterations. Allow it more.")
    listed = " ".join(f"({number}) {cause}" for number, cause in enumerate(causes, start=1))
    return f"No tensor was found that predicts unseen measurements. Likely causes: {listed}"


def _wanted(job: Recovery, ranks: Ranks) -> int:
    instrument = job.instrument
    return recommended_patterns(instrument, job.form, ranks) * instrument.readings_per_pattern


def _first_unsupported(job: Recovery) -> Ranks:
    """The lowest rank, the same in every mode, that the measurements do not reliably recover."""
    operator, ranks = job.spec.operator, job.least_ranks
    while _wanted(job, ranks) <= job.count:
        higher = job.form.cap_ranks(operator.shape, (max(ranks) + 1,) * len(ranks))
        if higher == ranks:
            break
        ranks = higher
    return ranks
