"""A sweep's outcomes as tables, figures and one page."""
