"""Judging a finished restoration place by place: where it is to be trusted, and how far it may err."""
