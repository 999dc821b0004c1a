"""Turn a graph into a program: its loops, and the memory for its lines."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from tdmc._compiler.back import interrupts, order
from tdmc._compiler.back.arithmetic import Writer
from tdmc._compiler.back.order import Sweep, bare
from tdmc._compiler.back.program import Draft, Memory, Program, Source
from tdmc._compiler.flat import IDENTITIES, is_node
from tdmc._compiler.graph import Node, Value, real
from tdmc._compiler.loops import Loop, is_result, needed

LEAVES = ("input", "shared", "parameter", "table")


class _Scheduler(Writer):
    def __init__(self, nodes: Mapping[int, Node], called: Mapping[int, int]) -> None:
        self.needed = nodes
        super().__init__(self.needed.values())
        self.memories = {
            key: Memory("walkers", called[key], node.size, True)
            for key, node in self.needed.items()
            if key in called
        }
        self.used = {"scratch": 0, "once": 1}  # the first counts work; see interrupts.py
        self.space, self.spare, self.pinned = "once", list[Memory](), set[Memory]()
        self.counter = -1  # the instruction that counts the entries of the present sweep
        self.results: dict[tuple[int, int], int | Memory] = {}
        self.bodies: dict[Loop | None, list[Node]] = {}
        for key, node in sorted(self.needed.items()):
            if node.op in LEAVES:
                self.leaf(node)
            elif bare(node) is node and key not in called and node.op not in ("counter", "carried"):
                self.bodies.setdefault(node.loop, []).append(node)

    def leaf(self, node: Node) -> None:
        space, start = {"input": "walkers"}.get(node.op, node.op), node.detail
        if node.op == "table":
            space, start = "constants", self.numbers.table(node.detail)
        elif node.op == "parameter":
            space, start = "constants", self.numbers.parameter(node.detail, node.size)
        if node.size > 1:
            self.memories[node.id] = Memory(space, start, node.size, not node.shared)
        elif node.shared:
            self.of_node[node.id] = self.add("number", detail=(space, start))
        else:
            self.of_node[node.id] = self.add("input", detail=(start, node.kind), wide=True)

    def operands(self, node: Node) -> list[Value]:
        args = [arg for arg in node.args if not isinstance(arg, Node) or arg.id in self.needed]
        return [bare(arg) for arg in (args if node.op == "loop" else node.args)]

    def allocate(self, node: Node) -> Memory:
        wide = not node.shared
        for memory in reversed(self.spare):
            if memory[::2] == (self.space, node.size) and memory.wide == wide:
                self.spare.remove(memory)
                return memory
        self.used[self.space] += node.size + 1  # the last is where masked stores go
        return Memory(self.space, self.used[self.space] - node.size - 1, node.size, wide)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What is worked out in a loop cannot be used after it."""
        tables: list[dict[Any, int]] = [self.positions, self.of_node]
        counts = list(map(len, tables))
        yield
        for known, count in zip(tables, counts, strict=True):
            while len(known) > count:
                known.popitem()

    def read(self, memory: Memory, kind: str, *index: int) -> int:
        wide = memory.wide or any(self.instructions[k].wide for k in index)
        return self.append("read", *index, detail=(memory, kind), wide=wide)

    def write(self, memory: Memory, value: int, *index: int) -> None:
        self.append("write", value, *index, detail=memory, wide=memory.wide)

    def operand(self, value: Value) -> int:
        """Of a line, the entry that the sweep has reached."""
        value = bare(value)
        if is_node(value) and value.id not in self.of_node:
            self.of_node[value.id] = self.read(self.memories[value.id], value.kind, self.counter)
        return super().operand(value)

    def along(self, size: int, body: Callable[..., Sequence[int] | None], *first: int) -> int:
        """A loop over `size` entries. The body gives the next values of what it carries."""
        begin = self.append("begin", *first, wide=False)
        with self.scope():
            self.counter = self.append("counter", begin, wide=False)
            self.append("below", begin, detail=size)
            following = body(begin) or ()
            return self.append("end", begin, *following)

    def copy(self, source: Memory, target: Memory) -> Memory:
        if source != target:
            self.along(
                source.size,
                lambda _: self.write(target, self.read(source, "real", self.counter), self.counter),
            )
        return target

    def region(
        self, nodes: Sequence[Node], kept: Sequence[Value], own: Sequence[Node] = ()
    ) -> None:
        """Work out `nodes`. Their memory, and that of `own`, is reused unless it is `kept`."""
        kept = [bare(value) for value in kept]
        steps, stored = order.steps(nodes, kept, self.operands)
        last = {node.id: -1 for node in (*own, *nodes) if node.size > 1}
        for number, step in enumerate(steps):
            for node in step.nodes if isinstance(step, Sweep) else [step]:
                last |= {a.id: number for a in self.operands(node) if is_node(a) and a.id in last}
        last |= {value.id: len(steps) for value in kept if is_node(value)}
        ends: dict[int, set[int]] = {}
        for key, number in last.items():
            ends.setdefault(number, set()).add(key)
        for number, step in enumerate(steps):
            dying = ends.get(number, set())
            if isinstance(step, Sweep):
                self.sweep(step, stored, dying)
            else:
                self.step(step, dying)
            freed = (self.memories.get(key) for key in sorted(dying))
            self.spare += [memory for memory in freed if memory and memory not in self.pinned]

    def writable(self, node: Node, like: Node, dying: set[int]) -> Memory:
        """Memory with the entries of `node`: its own, if nothing else will need them."""
        memory = self.memories[node.id]
        if node.id in dying and memory.wide != like.shared:
            dying.remove(node.id)
            return memory
        return self.copy(memory, self.allocate(like))

    def step(self, node: Node, dying: set[int]) -> None:
        args = self.operands(node)
        if node.op == "loop":
            self.loop(node, dying)
        elif is_result(node):
            self.bind(node, self.results[args[0].id, node.detail])
        elif node.op == "store":
            memory = self.writable(
                args[0], node, set() if any(a is args[0] for a in args[1:]) else dying
            )
            self.memories[node.id], size = memory, max(getattr(arg, "size", 1) for arg in args[1:])
            store = partial(self.store, memory, *args[1:])
            self.along(size, store) if size > 1 else store()
        elif node.op == "empty":
            self.memories[node.id] = self.allocate(node)
        elif node.op == "join":
            self.memories[node.id] = self.lay_out(args, self.allocate(node))
        elif node.op == "call":
            table, self.memories[node.id] = self.memories[args[0].id], self.allocate(node)
            place = self.numbers.address(node.detail.address)
            self.append("call", detail=(table, self.memories[node.id], place), wide=True)
        else:
            self.of_node[node.id] = self.entry(node)

    def bind(self, node: Node, place: int | Memory) -> None:
        if isinstance(place, Memory):
            self.memories[node.id] = place
        else:
            self.of_node[node.id] = place

    def lay_out(self, parts: Sequence[Value], memory: Memory) -> Memory:
        start = memory.start
        for part in parts:
            if is_node(part):
                self.copy(self.memories[part.id], memory._replace(start=start))
            else:
                self.write(memory._replace(start=start), self.operand(part))
            start += getattr(part, "size", 1)
        return memory

    def position(self, value: Value, size: int) -> int:
        return self.add("position", self.operand(value), detail=size)

    def store(self, memory: Memory, position: Value, value: Value, mask: Value, *_: int) -> None:
        place, new = self.position(position, memory.size), self.operand(value)
        if mask is not True and self.instructions[place].wide:
            place = self.add("position_if", place, self.operand(mask), detail=memory.size)
        elif mask is not True:
            old = self.read(
                memory, getattr(value, "kind", "flag" if isinstance(value, bool) else "real"), place
            )
            new = self.add("where", self.operand(mask), new, old)
        self.write(memory, new, place)

    def entry(self, node: Node) -> int:
        if node.op not in ("take", "load"):
            return self.translate(node)
        memory = self.memories[bare(node.args[0]).id]
        if node.op == "load":
            return self.read(memory, node.kind, self.position(node.args[1], memory.size))
        if node.size == 1:
            return self.read(
                memory._replace(start=memory.start + int(node.detail.values[0])), node.kind
            )
        return self.read(
            memory, node.kind, self.add("via", self.counter, detail=self.numbers.table(node.detail))
        )

    def overwrite(self, sweep: Sweep, stored: set[int], dying: set[int]) -> list[Node]:
        """Let a sweep's results take the place of lines that it is the last to read, in order."""
        reads = [
            (arg, order.reads_whole(node, k))
            for node in sweep.nodes
            for k, arg in enumerate(self.operands(node))
        ]
        free = (
            dying
            - {arg.id for arg, whole in reads if whole and is_node(arg)}
            - {n.id for n in sweep.nodes}
        )
        old = {
            arg.id: arg
            for arg, _ in reads
            if is_node(arg) and arg.id in free & self.memories.keys()
        }
        new = [
            n
            for n in sweep.nodes
            if n.id in stored and n.op != "reduce" and n.id not in self.memories
        ]
        pairs = [
            (a, b)
            for a, b in zip(old.values(), new, strict=False)
            if self.memories[a.id].wide != b.shared
        ]
        for before, after in pairs:
            dying.remove(before.id)
            self.memories[after.id] = self.memories[before.id]
        return [before for before, _ in pairs]

    def sweep(self, sweep: Sweep, stored: set[int], dying: set[int]) -> None:
        overwritten = self.overwrite(sweep, stored, dying)
        totals = [node for node in sweep.nodes if node.op == "reduce" and node.size == 1]
        for node in sweep.nodes:
            if (
                node.size > 1
                and (node.op == "reduce" or node.id in stored)
                and node.id not in self.memories
            ):
                self.memories[node.id] = memory = self.allocate(node)
                if node.op == "reduce":
                    nothing = self.operand(IDENTITIES[node.detail[0]])
                    self.along(
                        node.size, lambda _, m=memory, v=nothing: self.write(m, v, self.counter)
                    )

        def body(begin: int) -> list[int]:
            following: list[int] = []
            for node in overwritten:
                self.operand(node)
            for node in sweep.nodes:
                if node.op != "reduce":
                    self.of_node[node.id] = self.entry(node)
                    if node.id in stored:
                        self.write(self.memories[node.id], self.of_node[node.id], self.counter)
                    continue
                (op, groups), value = node.detail, self.operand(node.args[0])
                if node.size == 1:
                    so_far = self.append("item", begin, detail=len(following), wide=not node.shared)
                    following.append(self.add(op, so_far, value))
                else:
                    memory = self.memories[node.id]
                    place = self.add("via", self.counter, detail=self.numbers.table(groups))
                    self.write(
                        memory, self.add(op, self.read(memory, node.kind, place), value), place
                    )
            return following

        first = [self.as_wide_as(IDENTITIES[node.detail[0]], node) for node in totals]
        end = self.along(sweep.size, body, *first)
        for k, node in enumerate(totals):
            self.of_node[node.id] = self.append("item", end, detail=k, wide=not node.shared)

    def as_wide_as(self, value: Value, like: Node) -> int:
        return self.append("same", self.operand(value), wide=not like.shared)

    def loop(self, node: Node, dying: set[int]) -> None:
        loop: Loop = node.detail
        live = [k for k, carried in enumerate(loop.carried) if carried.id in self.needed]
        lines = [k for k in live if loop.carried[k].size > 1]
        numbers = [k for k in live if k not in lines]
        body = self.bodies.get(loop, [])
        following = {k: bare(loop.following[k]) for k in live}
        used = [*following.values(), *(arg for inner in body for arg in self.operands(inner))]
        used += [bare(loop.first[k]) for k in lines]
        homes = {}
        for k in lines:
            first = bare(loop.first[k])
            alone = sum(value is first for value in used) == 1
            homes[k] = self.writable(first, loop.carried[k], dying if alone else set())
            self.memories[loop.carried[k].id] = self.results[node.id, k] = homes[k]
        pinned, self.pinned = self.pinned, self.pinned | set(homes.values())

        first = [self.as_wide_as(loop.first[k], loop.carried[k]) for k in numbers]
        begin = self.append("begin", *first, wide=False)
        with self.scope():
            self.of_node[loop.counter.id] = self.append("count", begin, wide=False)
            for place, k in enumerate(numbers):
                wide = not loop.carried[k].shared
                self.of_node[loop.carried[k].id] = self.append(
                    "item", begin, detail=place, wide=wide
                )
            going = self.add("logical_and", self.operand(loop.active), self.operand(loop.alive))
            if isinstance(loop.limit, Node) or loop.limit < math.inf:
                counting = self.add("less", self.of_node[loop.counter.id], self.operand(loop.limit))
                self.append("while", begin, counting, wide=False)
            lanes_part = not getattr(loop.active, "shared", True)
            self.append(
                "while", begin, going, detail=lanes_part, wide=self.instructions[going].wide
            )
            work = 1 + sum(inner.size if order.is_streamed(inner) else 1 for inner in body)
            self.append(
                "poll",
                detail=(
                    work,
                    self.numbers.address(interrupts.site(loop.site), interrupts.poller()),
                ),
            )
            self.region(body, list(following.values()), [loop.carried[k] for k in lines])
            moved = {k: self.memories[following[k].id] for k in lines}
            for k in lines:  # as in a swap, one may be about to be overwritten
                if moved[k] != homes[k] and moved[k] in homes.values():
                    moved[k] = self.copy(moved[k], self.allocate(following[k]))
            for k in lines:
                self.copy(moved[k], homes[k])
            end = self.append("end", begin, *(self.operand(following[k]) for k in numbers))
        self.pinned = pinned
        for place, k in enumerate(numbers):
            self.results[node.id, k] = self.append(
                "item", end, detail=place, wide=not loop.carried[k].shared
            )

    def whole(self, outputs: Mapping[int, Value], valid: Value) -> None:
        """First what all walkers share, once. Then the rest, and the stores if all is valid."""
        values = [bare(value) for value in (valid, *outputs.values())]
        early: dict[int, Node] = {}
        late: list[Node] = []
        for node in self.bodies.get(None, ()):
            ready = (
                not isinstance(a, Node) or a.op in LEAVES or a.id in early
                for a in self.operands(node)
            )
            early.update({node.id: node}) if node.shared and all(ready) else late.append(node)
        self.region(
            list(early.values()), [*values, *(a for node in late for a in self.operands(node))]
        )
        self.space = "scratch"
        self.append("new_pass")
        if any(node.size > 1 or node.op in ("loop", "reduce") for node in late):
            self.region(late, values)
        else:
            for nodes in (
                order.passes(values, self.of_node.keys() | self.memories.keys()) if late else ()
            ):
                done = self.of_node.keys() | self.memories.keys()
                fresh = [node for node in nodes if node.id not in done and bare(node) is node]
                if fresh and self.instructions[-1].op != "new_pass":
                    self.append("new_pass")
                for node in fresh:
                    self.of_node[node.id] = self.entry(node)
        lines, numbers = {}, {}
        for row, value in zip(outputs, values[1:], strict=True):
            if is_node(value):
                memory = self.memories[value.id]
                moves = memory.space == "walkers" and memory.start != row
                lines[row] = self.copy(memory, self.allocate(value)) if moves else memory
            else:
                numbers[row] = self.operand(value)
        self.append(
            "commit", self.operand(valid), *numbers.values(), detail=tuple(numbers), wide=True
        )
        for row, memory in lines.items():
            self.copy(memory, Memory("walkers", row, memory.size, True))


def prune(source: Source) -> Source:
    outputs = {row: real(value) for row, value in source.outputs.items()}
    nodes = needed([*outputs.values(), source.valid], source.called)
    return source._replace(outputs=outputs, nodes=nodes)


def schedule(source: Source) -> Draft:
    scheduler = _Scheduler(source.nodes, source.called)
    scheduler.whole(source.outputs, source.valid)
    program = Program(tuple(scheduler.instructions), **scheduler.used)
    numbers = scheduler.numbers
    return Draft(source, program, numbers.finish(), numbers.parameters, scheduler.fusable)
