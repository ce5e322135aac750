"""A sweep's outcomes, or a job's log, as one page."""
