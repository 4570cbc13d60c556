"""What a run writes: logs, tables, pictures and verdicts."""
