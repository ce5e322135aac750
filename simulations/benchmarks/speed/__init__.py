"""The speed benchmark, which `make bench` runs. It writes docs/speed.md."""
