"""Many runs at once: sweeps, audits, and the folder that keeps their outcomes."""
