"""Saving what changes in the parts of the online filter, as tensors and plain numbers."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch


class Saved:
    """A part whose attributes named in `SAVED` are numbers, or arrays that keep their shape."""

    SAVED: ClassVar[tuple[str, ...]]

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of those attributes, under their names without any leading underscore."""
        values = {name.lstrip("_"): getattr(self, name) for name in self.SAVED}
        return {name: torch.from_numpy(np.array(value)) for name, value in values.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take what `state_dict` returned, or raise a `ValueError` and be left in part."""
        for name in self.SAVED:
            old, new = getattr(self, name), state[name.lstrip("_")].numpy(force=True)
            if new.shape != np.shape(old) or not np.isfinite(new).all():
                raise ValueError(f"its {name.lstrip('_')} must be finite and of shape {np.shape(old)}, not {new.shape}")
            setattr(self, name, new.astype(old.dtype) if isinstance(old, np.ndarray) else type(old)(new.item()))
