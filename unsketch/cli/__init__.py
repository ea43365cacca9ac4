"""The `unsketch` command."""

from unsketch.cli import jobs, patterns, sensing, trial
from unsketch.cli.shell import new_app, run

app = new_app(
    "Recover low-rank tensors from a few random measurements and a seed.\n\n"
    "Exit codes: 0 done, 1 other error, 2 bad input, 3 job failed or cancelled, "
    "4 service unreachable, 5 wait timed out."
)
for _command in (
    sensing.plan,
    trial.trial,
    sensing.measure,
    patterns.patterns,
    jobs.recover,
    jobs.submit,
    jobs.status,
    jobs.download,
    jobs.cancel,
    jobs.delete,
    jobs.jobs,
    jobs.usage,
):
    app.command()(_command)


def main() -> None:
    run(app)
