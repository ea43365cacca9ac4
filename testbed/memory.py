"""The memory that a process has taken."""

from pathlib import Path


def memory_bytes(field: str = "VmHWM", pid: int | str = "self") -> int:
    """A process's peak (VmHWM) or current (VmRSS) resident memory. Linux only."""
    with open(f"/proc/{pid}/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith(field))


def reset_peak() -> int:
    """Let the peak start again from the present memory, and give that."""
    Path("/proc/self/clear_refs").write_text("5")
    return memory_bytes("VmRSS")
