"""Wrap a program's parts in an LLVM function that runs them on a block of walkers.

A block is an array of shape (tiles, rows, TILE): entry [k // TILE, row, k % TILE] is that row of
walker k. The function's signature is

    kernel(block, rows, low, high, constants, shared) -> -1, or the first walker that is not valid

`low` is a multiple of TILE. An invalid walker is left as it was. A kernel that is interrupted, or
finds no memory, also returns a walker.
"""

import re
from typing import NamedTuple

from tdmc._compiler.back.emit import Emitter
from tdmc._compiler.back.foreign import MOST_OPERANDS
from tdmc._compiler.back.program import TILE, Program
from tdmc._compiler.lanes.vector import Builder

SCRATCH_BYTES = 16_000  # for the values between passes, which should stay in the first-level cache
STACK_BYTES = 100_000  # more is taken from the heap, since a thread's stack may be small
ATTRIBUTES = (
    'attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
)
_POINTERS = "ptr %block, i64 %rows, i64 %low, i64 %high, ptr %constants, ptr %shared"
_MEMORY = "ptr %once, ptr %memory"
_GLOBAL = re.compile(r"@[\w.]+")


def _part(number: int, builder: Builder, scratch: int) -> str:
    """A function that runs a builder's lines on each vector of walkers."""
    lines, width = "\n".join(builder.lines), builder.width
    return f"""
    define i64 @part{number}({_POINTERS}, {_MEMORY}) noinline #0 {{
    entry:
        %spare = alloca <{width} x double>, i64 {MOST_OPERANDS}, align 64
        %words = alloca i64, i64 {2 * MOST_OPERANDS + 1}
        br label %head
    head:
        %first = phi i64 [%low, %entry], [%following, %next]
        %scratch = phi ptr [%memory, %entry], [%further, %next]
        %left = sub i64 %high, %first
        %more = icmp sgt i64 %left, 0
        br i1 %more, label %body, label %done
    body:
        %few = icmp slt i64 %left, {width}
        %present = select i1 %few, i64 %left, i64 {width}
        %in_tile = and i64 %first, {TILE - 1}
        %before = sub i64 %first, %in_tile
        %tile = mul i64 %before, %rows
        %offset = add i64 %tile, %in_tile
        %walkers = getelementptr double, ptr %block, i64 %offset
        {lines}
        br label %next
    next:
        %following = add i64 %first, {width}
        %further = getelementptr double, ptr %scratch, i64 {scratch * width}
        br label %head
    stopped:
        ret i64 %first
    done:
        ret i64 -1
    }}"""


def _calls(numbers: list[int], low: str, high: str) -> str:
    args = _POINTERS.replace("%low", low).replace("%high", high)
    return "\n".join(
        f"""%r{k} = call i64 @part{k}({args}, {_MEMORY})
        %ok{k} = icmp slt i64 %r{k}, 0
        br i1 %ok{k}, label %after{k}, label %done
    after{k}:"""
        for k in numbers
    )


def _driver(early: list[int], late: list[int], lanes: int, scratch: int, once: int) -> str:
    group = max(SCRATCH_BYTES // (8 * lanes * max(scratch, 1)), 1) * lanes
    size = 8 * (group * scratch + once) + 64
    on_heap = size > STACK_BYTES
    blocks = ["start", *(f"after{k}" for k in early)][: len(early)]
    blocks += ["group", *(f"after{k}" for k in late[:-1])]
    results = ", ".join(f"[%r{k}, %{block}]" for k, block in zip(early + late, blocks, strict=True))
    return f"""
    declare ptr @malloc(i64)
    declare void @free(ptr)
    define i64 @kernel({_POINTERS}) #0 {{
    entry:
        %room = {f"call ptr @malloc(i64 {size})" if on_heap else f"alloca i8, i64 {size}"}
        %found = icmp ne ptr %room, null
        br i1 %found, label %start, label %done
    start:
        %address = ptrtoint ptr %room to i64
        %negated = sub i64 0, %address
        %skip = and i64 %negated, 63
        %memory = getelementptr i8, ptr %room, i64 %skip
        %once = getelementptr double, ptr %memory, i64 {group * scratch}
        store i64 0, ptr %once
        %one = add i64 %low, 1
        {_calls(early, "%low", "%one")}
        br label %begin
    begin:
        br label %group
    group:
        %first = phi i64 [%low, %begin], [%following, %after{late[-1]}]
        %following = add i64 %first, {group}
        %more = icmp slt i64 %following, %high
        %stop = select i1 %more, i64 %following, i64 %high
        {_calls(late, "%first", "%stop")}
        br i1 %more, label %group, label %done
    done:
        %result = phi i64 [%low, %entry], {results}, [-1, %after{late[-1]}]
        {"call void @free(ptr %room)" * on_heap}
        ret i64 %result
    }}"""


class Modules(NamedTuple):
    """To be linked together. Each compiles in well under a second, so Ctrl-C gets in."""

    texts: list[str]
    width: int

    def __str__(self) -> str:
        return "\n".join(line.strip() for text in self.texts for line in text.splitlines())


def emit(program: Program) -> Modules:
    lanes = program.lanes
    emitter = Emitter(program, lanes)
    scratch, once = emitter.used["scratch"], emitter.used["once"]
    parts = {k: _part(k, part, scratch) for k, part in enumerate(emitter.parts) if part.lines}
    early, late = [k for k in parts if k < emitter.early], [k for k in parts if k >= emitter.early]
    apart = list(parts)[:-2] if sum(map(len, parts.values())) > 50_000 else []
    declared = [f"declare i64 @part{k}({_POINTERS}, {_MEMORY})" for k in apart]
    bodies = [parts.pop(k) for k in apart]
    bodies.append(
        "\n".join([*declared, *parts.values(), _driver(early, late, lanes, scratch, once)])
    )
    texts = ["\n".join([*_used(emitter.declarations, body), body, ATTRIBUTES]) for body in bodies]
    return Modules(texts, program.width)


def _used(declarations: set[str], body: str) -> list[str]:
    """Those that `body` needs, since LLVM would compile the others all the same."""
    by_name = {_GLOBAL.findall(text)[0]: text for text in declarations}
    found = [body]
    for text in found:
        found += [by_name.pop(name) for name in _GLOBAL.findall(text) if name in by_name]
    return found[1:]
