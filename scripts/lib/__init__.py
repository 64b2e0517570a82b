"""What the commands in scripts/ are made of: this Python package, and a few shell helpers beside it."""
