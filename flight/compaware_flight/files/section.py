"""The base class of every config section."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """An immutable group of settings that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    key_hints: ClassVar[Mapping[str, str]] = {}
    """For top-level keys that belong in another kind of config, what to tell a user who gives one."""
