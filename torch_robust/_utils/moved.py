"""Old names of moved modules. A pickle names the module of every object in it, public or not."""

import importlib
import importlib.abc
import importlib.machinery
from types import ModuleType

MOVED = {
    "torch_robust._networks": "torch_robust._utils.networks",
    "torch_robust.experiments.trainer": "torch_robust.experiments.schema",
}


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old name with the classes of the new module, which loads only then."""

    def find_spec(self, name: str, path: object, target: object = None) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        moved = importlib.import_module(MOVED[module.__name__])
        vars(module).update({name: value for name, value in vars(moved).items() if isinstance(value, type)})
