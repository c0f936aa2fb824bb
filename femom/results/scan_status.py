"""The values of `status`, for a scan and for each of its cases."""

WAITING, RUNNING, INTERRUPTED = "waiting", "running", "interrupted"
FINISHED, BROKE_DOWN, FAILED = "finished", "broke down", "failed"
