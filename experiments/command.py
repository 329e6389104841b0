"""What the experiments' command lines share."""

import argparse


def parser(module: str, description: str | None) -> argparse.ArgumentParser:
    """The parser of `python -m experiments.MODULE`."""
    return argparse.ArgumentParser(prog=f"python -m experiments.{module}", description=description)
