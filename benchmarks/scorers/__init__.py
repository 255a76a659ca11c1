"""A phantom and scorers that share no code with shdprep. Each file runs by `python -m`."""
