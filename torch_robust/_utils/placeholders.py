"""Being a part of a model that is built on the meta device, and then given uninitialised tensors to load into.

Transformers does that, and so does ``to_empty``. Neither knows how to compute a filterbank, or the weights of a
packaged front end that a checkpoint lacks. So our modules are built for real, and put their values back.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_robust._utils import moved


def _building_on_meta() -> bool:
    return torch.get_default_device().type == "meta"


class _Slot(NamedTuple):
    """The place of a parameter or a buffer, and the last real tensor that was known to be there."""

    table: dict[str, Any]
    key: str
    tensor: Tensor
    is_constant: bool
    is_large: bool
    """Whether it is a weight of a Transformers model inside, which a ``state_dict`` may leave out."""

    @property
    def is_replaced(self) -> bool:
        return self.table.get(self.key) is not self.tensor

    @torch.no_grad()
    def refill(self) -> None:
        current = self.table.get(self.key)
        if current is None or current is self.tensor or current.shape != self.tensor.shape:
            return
        current.requires_grad_(self.tensor.requires_grad)  # Transformers unfreezes all that it loads.
        if not getattr(current, "_is_hf_initialized", False):  # Its mark on what came from the checkpoint.
            current.copy_(self.tensor)


def _parts(module: nn.Module, prefix: str = "", large: bool = False) -> Iterator[tuple[str, nn.Module, bool]]:
    """A module and those in it that cannot refill themselves, each with whether it belongs to a Transformers model."""
    large = large or hasattr(module, "base_model_prefix")
    yield prefix, module, large
    for name, child in module.named_children():
        if not isinstance(child, RefillingModule):
            yield from _parts(child, f"{prefix}{name}.", large)


def _built_for_real(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def wrapper(self: "RefillingModule", *args: Any, **kwargs: Any) -> None:
        with torch.device("cpu") if _building_on_meta() else contextlib.nullcontext():
            init(self, *args, **kwargs)
        self._note_slots()

    return wrapper


class RefillingModule(nn.Module):
    """Keeps its constants, the weights that no checkpoint replaces, and whether each is frozen."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _built_for_real(cls.__init__)  # type: ignore[method-assign]

    def _known_slots(self) -> dict[str, _Slot]:
        return vars(self).get("_slots", {})

    def _note_slots(self) -> None:
        """A recogniser's weights are held only while they await loading, or sharding them would free no memory."""
        known = self._known_slots()
        awaits_loading = _building_on_meta()
        slots = {}
        for prefix, part, large in _parts(self):
            for table in (part._parameters, part._buffers):
                for key, tensor in table.items():
                    is_constant = key in part._non_persistent_buffers_set
                    is_large = large and not is_constant
                    if tensor is None or (is_large and not awaits_loading):
                        continue
                    if not tensor.is_meta:
                        slots[prefix + key] = _Slot(table, key, tensor, is_constant, is_large)
                        vars(part)["_is_hf_initialized"] = True  # Or post_init would draw a layer's weights anew.
                    elif prefix + key in known:
                        slots[prefix + key] = known[prefix + key]
        self._slots = slots

    @property
    def _is_hf_initialized(self) -> bool:
        """Transformers sets this on each module that lacks it, once all of a model's tensors are in place."""
        return False

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, value: bool) -> None:
        slots = self._known_slots().values()
        # Loading replaces them all. If only some are new, that was the user's choice.
        if all(slot.is_replaced or slot.is_large for slot in slots):
            for slot in slots:
                slot.refill()
        self._note_slots()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_slots"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for module in (*self.children(), self):  # A child may be a plain module, which cannot see to that itself.
            moved.complete(module)
        self._note_slots()

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, local_metadata: dict[str, Any], *arguments: Any
    ) -> None:
        if local_metadata.get("assign_to_params_buffers"):  # The weights that were known are now out of date.
            self._slots = {name: slot for name, slot in self._known_slots().items() if slot.is_constant}
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A constant keeps its value through every move, even ``to_empty``."""
        self._note_slots()
        super()._apply(fn, recurse)
        for slot in self._known_slots().values():
            if slot.is_constant:
                slot.refill()
        self._note_slots()
        return self
