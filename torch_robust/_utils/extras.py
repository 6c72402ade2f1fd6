"""The packages that only some features need."""

import importlib.util


class MissingExtraError(ImportError):
    """The commands print it in one line."""


def require(packages: str | tuple[str, ...], who_needs: str, extra: str) -> None:
    wanted = [packages] if isinstance(packages, str) else packages
    if missing := " ".join(package for package in wanted if importlib.util.find_spec(package) is None):
        raise MissingExtraError(f'{who_needs} {missing}; pip install {missing}, or pip install "torch-robust[{extra}]"')
