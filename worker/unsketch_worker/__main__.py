"""A worker as `unsketch-server serve` starts it. Its argument is the pipe for its pulse."""

import sys

from unsketch_worker import logs, pulse, worker
from unsketch_worker.processes import end_with_parent
from unsketch_worker.settings import WorkerSettings

if __name__ == "__main__":
    end_with_parent()
    with pulse.reporting(int(sys.argv[1])) as beat:
        settings = WorkerSettings()
        logs.configure(settings.log_level)
        worker.run(settings, beat)
