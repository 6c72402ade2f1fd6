"""The networks that a spectral front end may hold. A stored model names one of these, and no other."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch_robust._utils import checks
from torch_robust.frontends.describing import unsavable
from torch_robust.frontends.networks.base import PriorNetwork
from torch_robust.frontends.networks.convolutional import ConvolutionalNetwork
from torch_robust.frontends.networks.recurrent import RecurrentNetwork

NETWORKS: dict[str, type[PriorNetwork]] = {
    "convolutional": ConvolutionalNetwork,
    "recurrent": RecurrentNetwork,
}


def _size_names(kind: type[PriorNetwork]) -> list[str]:
    return [name for name in inspect.signature(kind).parameters if name != "causal"]


def built_network(name: str, causal: bool, sizes: Mapping[str, Any]) -> PriorNetwork:
    kind: Any = NETWORKS[checks.choice("network", name, NETWORKS)]
    checks.keys(f"the {name} network", sizes, _size_names(kind))
    return kind(causal=causal, **sizes)


def network_settings(network: PriorNetwork) -> dict[str, Any]:
    """Its name and sizes."""
    for name, kind in NETWORKS.items():
        if type(network) is kind:
            return {"network": name} | {size: getattr(network, size) for size in _size_names(kind)}
    raise unsavable(network)
