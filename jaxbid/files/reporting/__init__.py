"""What the option `plot` shows of a job: a figure, a page of its own, or an entry on its batch's page."""
