"""Version 0.1.0 had every module at the top of the package. Imports and pickles may still name it there."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_FOLDERS = {
    "core": "roots update mixtures weights",
    "models": "varying random_matrices stages model lags results sampling simulation",
    "filtering": "filter recursion linear local_bank",
    "classical": "kalman information compiled",
    "random_parameters": "random_filter moving_average out_of_sequence distributed",
    "correlated_noise": "correlated",
    "fusion": "sequential weighted_fusion receding_horizon",
    "hypotheses": "imm lainiotis scalar_weighted",
    "evaluation": "batch consistency",
}
#: The new name of each module, by its old one.
MOVED = {
    f"{__package__}.{module}": f"{__package__}.{folder}.{module}"
    for folder, modules in _FOLDERS.items()
    for module in modules.split()
}


class AliasFinder:
    """An entry of `sys.meta_path` that answers an old name with the very module that has the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Claim the old names."""
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make a blank module."""

    def exec_module(self, module: ModuleType) -> None:
        """Replace the blank module."""
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
