"""A digest of everything that a model's functions can read, down to the last attribute."""

import hashlib
import io
import marshal
import pickle
from types import FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

from tdmc._model.identity import global_names, is_users
from tdmc._model.model import Model
from tdmc._model.parameters import Values


def _named(thing: Any, names: set[str], depth: int = 4) -> Any:
    """Of a user's module, only what the code names."""
    if not isinstance(thing, ModuleType) or not is_users(thing) or not depth:
        return thing
    return {
        name: _named(vars(thing)[name], names, depth - 1)
        for name in sorted(names & vars(thing).keys())
    }


def _state(thing: Any) -> Any:
    """What to digest in place of `thing`, or None if pickle sees all of it."""
    if isinstance(thing, Model):
        start = thing.example if thing.start is None else thing.start
        form = thing.parameters and thing.parameters.form
        return (
            form,
            start,
            thing.shape,
            thing.dtype,
            thing.walkers,
            getattr(thing, "dynamics", None),
        )
    if isinstance(thing, Values):
        return list(thing)
    if isinstance(thing, FunctionType) and (is_users(thing) or "<" in thing.__qualname__):
        names = set(global_names(thing.__code__))
        held = [_named(cell.cell_contents, names) for cell in thing.__closure__ or ()]
        used = {
            name: _named(thing.__globals__[name], names)
            for name in sorted(names & thing.__globals__.keys())
        }
        return (
            marshal.dumps(thing.__code__, 2),
            held,
            used,
            thing.__defaults__,
            thing.__kwdefaults__,
            vars(thing),
        )
    if isinstance(thing, type) and is_users(thing):
        hidden = (
            "__dict__",
            "__weakref__",
            "_abc_impl",
            "__dataclass_fields__",
            "__dataclass_params__",
            "__annotations__",
        )
        return thing.__bases__, {
            name: part for name, part in vars(thing).items() if name not in hidden
        }
    if isinstance(thing, ModuleType):
        return dict(vars(thing)) if is_users(thing) else thing.__name__
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, property | staticmethod | classmethod):
        return [getattr(thing, "fget", None) or thing.__func__]  # type: ignore[union-attr]
    if type(thing).__module__.startswith("numba") and hasattr(thing, "py_func"):
        return [thing.py_func]
    return dict(thing) if isinstance(thing, MappingProxyType) else None


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        state = _state(thing)
        return NotImplemented if state is None else (object, (), [state])


def fingerprint(thing: Any) -> bytes | None:
    """It leaves out the values of `params`. None if something cannot be seen into."""
    try:
        _Pickler(packed := io.BytesIO()).dump(thing)
    except Exception:
        return None
    return hashlib.sha256(packed.getvalue()).digest()
