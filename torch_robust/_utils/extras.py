"""The packages that only some features need."""

import importlib.util


class MissingExtraError(ImportError):
    """The commands print it in one line."""


def require(package: str, who_needs: str, extra: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise MissingExtraError(f'{who_needs} {package}; pip install {package}, or pip install "torch-robust[{extra}]"')
