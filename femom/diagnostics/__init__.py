"""What watches a run: the table, probes, the forecast, the monitor, warnings, snapshots and checkpoints."""
