"""A worker as `unsketch-server serve` starts it."""

from unsketch_worker import logs, worker
from unsketch_worker.processes import end_with_parent
from unsketch_worker.settings import WorkerSettings

if __name__ == "__main__":
    end_with_parent()
    settings = WorkerSettings()
    logs.configure(settings.log_level)
    worker.run(settings)
