"""What a module is to be, beyond its model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    target: str
    gradients: bool = False
    tailor: bool = True
    command: str | None = None  # that made it; None for the cache's
    numerics: str | None = None  # the module that a short one imports

    @property
    def is_standalone(self) -> bool:
        """If not, it imports the runtime from symgen and has no default values."""
        return self.command is not None
