"""The search for the count that reaches an error, on curves of known shape."""

import pytest

from unsketch.cli.trial_runs import MOST_RUNS, Outcome, next_count

ENTRIES = 1_000_000


@pytest.mark.parametrize(
    ("curve", "least", "most_runs"),
    [
        (lambda count: 0.05 * (count / 120_000) ** -0.5, 120_000, 5),
        (lambda count: 0.05 * (count / 4000) ** -1.1 if count > 1500 else None, 4000, 6),
        (lambda count: 1e-9 if count >= 21_000 else None, 21_000, MOST_RUNS),
        (lambda count: 0.2, None, 5),
        (lambda count: None, None, 5),
    ],
)
def test_it_ends_within_a_tenth_of_the_least(curve, least, most_runs):
    outcomes = []
    while count := next_count(outcomes, 0.05, ENTRIES):
        outcomes.append(Outcome(count, count / ENTRIES, 0, curve(count)))
    found = min((outcome.count for outcome in outcomes if outcome.reaches(0.05)), default=None)
    assert len(outcomes) <= most_runs
    assert least <= found <= 1.1 * least if least else outcomes[-1].count == ENTRIES
