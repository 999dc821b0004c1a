"""Find the syntax tree of a function, and make sure that it is the one that Python compiled."""

import ast
import dis
import linecache
import sys
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

Definition = ast.FunctionDef | ast.Lambda
COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp
# A function with any of these is run by Python itself, on symbolic values.
LEFT_TO_PYTHON = (
    *(ast.TryStar, ast.Yield, ast.YieldFrom, ast.Await, ast.AsyncFunctionDef),
    *(ast.ClassDef, ast.Global, ast.Delete),
)
NEED_A_FRAME = {"super", "locals", "globals", "vars", "eval", "exec"}
# These depend on what else is in the file.
SPELLINGS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_FAST_BORROW": "LOAD_FAST",
}
UNSPOKEN = {"PUSH_NULL", "EXTENDED_ARG", "NOP", "NOT_TAKEN"}


class Line(NamedTuple):
    file: str
    number: int
    text: str  # of the whole file

    def __str__(self) -> str:
        source = "".join(self.text.split("\n")[self.number - 1 : self.number]).strip()
        return f"{Path(self.file).name}, line {self.number}" + f" (`{source}`)" * bool(source)


def _texts(function: FunctionType, sources: dict[str, str]) -> Iterator[str]:
    file = function.__code__.co_filename
    yield sources.get(file, "")
    yield "".join(linecache.getlines(file, function.__globals__))
    linecache.checkcache(file)
    yield "".join(linecache.getlines(file, function.__globals__))
    if file == "<string>" and "-c" in sys.orig_argv[:-1]:
        yield sys.orig_argv[sys.orig_argv.index("-c") + 1]


def definition(function: FunctionType, sources: dict[str, str]) -> tuple[Definition, str] | None:
    """Its tree and the text of its file. `sources` keeps that text, for workers that lack it."""
    code = function.__code__
    for text in filter(None, _texts(function, sources)):
        if (tree := _find(code, text)) is not None:
            sources[code.co_filename] = text
            return (tree, text) if _is_understood(tree) else None
    return None


@lru_cache(maxsize=64)
def _definitions(text: str) -> dict[int, list[Definition]]:
    found: dict[int, list[Definition]] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            nodes = ast.walk(ast.parse(text))
    except (SyntaxError, ValueError):
        return found
    for node in nodes:
        if isinstance(node, Definition):
            first = min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
            found.setdefault(first, []).append(node)
    return found


@lru_cache(maxsize=1024)
def _find(code: CodeType, text: str) -> Definition | None:
    """The file may have been edited since, and one line may hold several lambdas."""
    for tree in _definitions(text).get(code.co_firstlineno, ()):
        # pytest rewrites these, and with them the jumps.
        asserts = [node for node in ast.walk(tree) if isinstance(node, ast.Assert)]
        skipped = {k for node in asserts for k in range(node.lineno, (node.end_lineno or 0) + 1)}
        if any(_gist(other, skipped) == _gist(code, skipped) for other in _compiled(tree, code)):
            return tree
    return None


def _compiled(tree: Definition, like: CodeType) -> list[CodeType]:
    module = ast.parse(f"def around({', '.join(like.co_freevars)}): pass")
    statement = ast.copy_location(ast.Expr(tree), tree) if isinstance(tree, ast.Lambda) else tree
    module.body[0].body = [statement]  # type: ignore[attr-defined]
    try:
        with warnings.catch_warnings(action="ignore"):
            around = compile(module, "", "exec", like.co_flags & 0x1000000, dont_inherit=True)
    except SyntaxError:
        return []
    # A lambda among its decorators or its defaults comes before it, and is another function.
    name = getattr(tree, "name", "<lambda>")
    return [inner for outer in _inner(around) for inner in _inner(outer) if inner.co_name == name][
        -1:
    ]


def _inner(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]


def _gist(code: CodeType, skipped: set[int]) -> list[object]:
    instructions = list(dis.get_instructions(code))
    lines = {step.offset: step.positions and step.positions.lineno for step in instructions}
    gist: list[object] = [code.co_name, code.co_argcount, code.co_varnames[: code.co_argcount]]
    for step in instructions:
        value, jumps = step.argval, step.opcode in dis.hasjrel
        if step.opname in UNSPOKEN or lines[step.offset] in skipped:
            continue
        if skipped and (jumps or value is None):
            continue
        if isinstance(value, CodeType):
            value = _gist(value, skipped)
        value = lines[value] if jumps else value if isinstance(value, frozenset) else repr(value)
        gist.append((lines[step.offset], SPELLINGS.get(step.opname, step.opname), value))
    return gist


@lru_cache(maxsize=1024)
def _is_understood(tree: Definition) -> bool:
    for node in ast.walk(tree):
        if isinstance(node, LEFT_TO_PYTHON) or (
            isinstance(node, ast.Name) and node.id in NEED_A_FRAME
        ):
            return False
        if isinstance(node, COMPREHENSIONS) and any(
            isinstance(n, ast.NamedExpr) for n in ast.walk(node)
        ):
            return False
        wildcard = isinstance(node, ast.MatchAs) and not (node.pattern or node.name)
        simple = wildcard or isinstance(node, ast.MatchValue | ast.MatchOr)
        if isinstance(node, ast.pattern) and not simple:
            return False
    return True
