"""The order in which a graph is worked out: passes over the walkers, and sweeps along lines."""

from collections.abc import Callable, Container, Iterable, Sequence
from typing import NamedTuple

from tdmc._compiler.flat import is_node
from tdmc._compiler.graph import Node, Value, ancestry
from tdmc._compiler.operations import OPERATIONS

DRAWS = {"uniform", "exponential", "normals"}
SHORT = 400  # nodes. A graph this small is given several registers a value instead of passes


class Sweep(NamedTuple):
    """One loop along lines of `size` entries. It works out an entry of each of its nodes."""

    size: int
    nodes: list[Node]


def bare(value: Value) -> Value:
    """What `value` is another name for."""
    while isinstance(value, Node) and value.op in ("argument", "same"):
        if getattr(value.args[0], "size", 1) != value.size:
            break
        value = value.args[0]
    return value


def is_streamed(node: Node) -> bool:
    """Whether a sweep can work out its entries one by one, with no need to store them."""
    return node.size > 1 and (node.op in OPERATIONS or node.op in ("take", "load"))


def reads_whole(node: Node, position: int) -> bool:
    """Whether it needs that operand in memory, if the operand is a line."""
    if node.op in ("take", "load"):
        return position == 0
    return node.op not in OPERATIONS and node.op != "reduce"


def passes(outputs: Sequence[Value], done: Container[int]) -> list[list[Node]]:
    """For a graph of single numbers, the nodes that are done by the end of each pass.

    A processor overlaps the waits of successive walkers only if the loop over them is short. So
    in a long graph the draws get a pass of their own, and so does each of its `milestones`.
    Draws that take a logarithm always do.
    """
    nodes = ancestry(outputs, done)
    goals, needed = [[node for node in nodes if node.op in DRAWS]], {node.id for node in nodes}
    if len(nodes) <= SHORT and all(node.op != "exponential" for node in goals[0]):
        return [nodes]
    for values in nodes[0].graph.milestones if len(nodes) > SHORT else ():
        goals.append([value for value in values if isinstance(value, Node) and value.id in needed])
    return [*(ancestry(goal, done) for goal in goals), nodes]


def steps(
    nodes: Sequence[Node], kept: Iterable[Value], operands: Callable[[Node], Sequence[Value]]
) -> tuple[list[Node | Sweep], set[int]]:
    """The steps that work out `nodes`, and the streamed nodes that must be stored.

    A sweep has to end before anything reads its lines out of order, or their sums. That sorts the
    nodes into stages. In each stage, all the lines of one size share a sweep.
    """
    stages: dict[int, int] = {}
    stored = {value.id for value in kept if is_node(value)}
    latest = 0
    for node in nodes:
        stage = latest if node.op in ("store", "loop") else 0  # after all that reads the old line
        for position, arg in enumerate(operands(node)):
            if isinstance(arg, Node) and arg.id in stages:
                waits = is_streamed(arg) and reads_whole(node, position)
                stored.update([arg.id] * waits)
                stage = max(stage, stages[arg.id] + (waits or arg.op == "reduce"))
        stages[node.id] = stage
        latest = latest if is_streamed(node) or node.op == "reduce" else max(latest, stage)

    groups: dict[tuple[int, int], list[Node]] = {}
    for node in nodes:
        size = node.args[0].size if node.op == "reduce" else node.size * is_streamed(node)
        if not is_streamed(node) or node.id in stored:
            groups.setdefault((stages[node.id], size), []).append(node)

    found: list[Node | Sweep] = []
    swept: set[int] = set()
    for (_, size), group in sorted(groups.items()):
        if not size:
            found += group
            continue
        members = {node.id: node for node in group}
        for node in group:
            for position, arg in enumerate(operands(node)):
                inline = is_node(arg) and arg.id in stages and not reads_whole(node, position)
                if inline and is_streamed(arg) and arg.id not in members:
                    if arg.id in swept and arg.op != "take":  # a take is as quick as a stored line
                        stored.add(arg.id)
                    else:
                        members[arg.id] = arg
                        group.append(arg)
        swept |= members.keys()
        found.append(Sweep(size, [node for _, node in sorted(members.items())]))
    return found, stored
