"""Which path a function takes, and why."""

from dataclasses import dataclass

from tdmc._compiler import UntraceableError

VECTOR, NUMBA, PYTHON, BATCHED = "vector code", "Numba", "Python", "batched"


@dataclass
class Verdict:
    """Each text is a reason, or empty if there is nothing to explain."""

    path: str
    not_traced: str = ""
    not_jitted: str = ""
    differenced: str = ""  # that its derivatives are central differences
    fixed: str = ""  # that it is traced again for each value of `params`
    cure: str = ""

    def __str__(self) -> str:
        parts = [f"{self.path}, because {self.not_traced}" if self.not_traced else self.path]
        if self.not_jitted:
            parts.append(self.not_jitted)
        if self.differenced:
            parts.append(f"its derivatives are central differences, because {self.differenced}")
        if self.fixed:
            parts.append(f"a new value of params traces it again, because {self.fixed}")
        return "; ".join(parts)

    def warning(self, function: object) -> str:
        """For a function that is left to Python, or whose derivatives are not exact."""
        if self.path != PYTHON:
            reason = self.not_traced or self.differenced
            return (
                f"{function} cannot be differentiated exactly, because {reason}. Its derivatives "
                "are central differences, which take two calls for each component of the state. "
                f"{self.cure or 'Write it with plain NumPy operations'}."
            )
        sentences = [f"{function} cannot be compiled, because {self.not_traced}"]
        if self.not_jitted:
            sentences.append(self.not_jitted)
        sentences.append("It runs in Python, one walker at a time")
        if self.differenced:
            sentences[-1] += ", and its derivatives are central differences"
        cure = self.cure or "Write it with plain NumPy operations"
        sentences.append(f"{cure}; or let it take all walkers at once, and wrap it in tdmc.batched")
        return ". ".join(sentences) + "."


def explained(error: Exception) -> str:
    reason = str(error) if isinstance(error, UntraceableError) else f"tracing it raised {error!r}"
    line = getattr(error, "line", "")
    return f"{reason}, at {line}" if line else reason
