"""Turn a model, a task or an exception into bytes for another process."""

import io
import marshal
import sys
import threading
from types import CodeType, FunctionType, ModuleType
from typing import Any

from tdmc._model import is_users

_registry = threading.Lock()  # of cloudpickle, which is global


def dumps(thing: object, *, with_modules: bool = False) -> bytes:
    """Lambdas, and functions of a script or a notebook, always go by value.

    `with_modules` sends those of the user's modules so too, with the variables that they name.
    """
    import cloudpickle

    registered: list[ModuleType] = []

    def send_by_value(part: Any) -> None:
        module = part if isinstance(part, ModuleType) else sys.modules.get(part.__module__)
        if module is None or sys.modules.get(module.__name__) is not module:
            return
        if module.__name__ in cloudpickle.list_registry_pickle_by_value():
            return  # and it must stay so afterwards
        has_source = str(getattr(module, "__file__", "")).endswith(".py")
        if is_users(module) and has_source:
            cloudpickle.register_pickle_by_value(module)
            registered.append(module)

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, obj: object) -> Any:
            # cloudpickle drops the file's name, which tracebacks need.
            if isinstance(obj, CodeType):
                return marshal.loads, (marshal.dumps(obj),)
            if isinstance(obj, type) and issubclass(obj, BaseException):
                return super().reducer_override(obj)  # it must come back as the same class
            if with_modules and isinstance(obj, FunctionType | ModuleType | type):
                send_by_value(obj)
            return _untracked(super().reducer_override(obj))

    packed = io.BytesIO()
    with _registry:
        try:
            Pickler(packed).dump(thing)
        finally:
            for module in registered:
                cloudpickle.unregister_pickle_by_value(module)
    return packed.getvalue()


def _untracked(reduced: Any) -> Any:
    """A class as a fresh copy. cloudpickle would write its methods, with their variables frozen,
    into any class of that origin: the caller's own on a thread, or another job's on a worker."""
    if reduced is NotImplemented:
        return reduced
    build, arguments, *rest = reduced
    builds_a_class = "skeleton" in getattr(build, "__name__", "")
    if not builds_a_class:
        return reduced
    *definition, _tracking_id, extra = arguments
    return build, (*definition, None, extra), *rest
