"""The one path from screened updates to a result: budget, counts, buckets, rule, diagnostics."""
