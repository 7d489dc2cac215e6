"""The five papers' experiments. Each module is a command that prints our figures beside the paper's."""
