"""The passes can be printed, and their verifier finds each kind of fault."""

import numpy as np
import pytest

from tdmc._compiler import Graph, Kernel, new_block, read, row_input, write
from tdmc._compiler.back import passes
from tdmc._compiler.back.program import Draft, Instruction, Memory, Program, Source
from tdmc._compiler.back.verify import InvalidProgramError, verify
from tdmc._errors import InputError

LINE = Memory("walkers", 0, 4, True)
SCRATCH = Memory("scratch", 0, 4, True)
# Adds up four rows in the order of a table, and then makes a masked store.
SOUND = [
    Instruction("number", (), ("constants", 0), False),
    Instruction("new_pass", (), None, False),
    Instruction("same", (0,), None, True),
    Instruction("begin", (2,), None, False),
    Instruction("counter", (3,), None, False),
    Instruction("below", (3,), 4, False),
    Instruction("via", (4,), 1, False),
    Instruction("read", (6,), (LINE, "real"), True),
    Instruction("item", (3,), 0, True),
    Instruction("add", (8, 7), None, True),
    Instruction("end", (3, 9), None, True),
    Instruction("item", (10,), 0, True),
    Instruction("less", (0, 11), None, True),
    Instruction("position", (11,), 4, True),
    Instruction("position_if", (13, 12), 4, True),
    Instruction("write", (11, 14), SCRATCH, True),
    Instruction("commit", (12, 11), (4,), True),
]


def drafted(instructions=SOUND, table=(3, 2, 1, 0), **sizes):
    constants = np.append(0.0, np.array(table, np.int32).view(float))
    program = Program(tuple(instructions), **{"scratch": 5, "once": 1} | sizes)
    return Draft(Source({}, True, {}, rows=5, walkers=32), program, constants, [], set())


def planted(number, **changes):
    instructions = list(SOUND)
    instructions[number] = instructions[number]._replace(**changes)
    return drafted(instructions)


def doubled_plus_one():
    x = row_input(Graph(), 0)
    kernel = Kernel(2, {1: 2.0 * x + 1.0})
    block = new_block(3, 2)
    write(block, [0], np.array([[1.0], [2.0], [3.0]]))
    kernel(block, 0, 3)
    return read(block, [1], 3).ravel().tolist()


def test_a_sound_program_passes_and_prints_with_its_loop_indented():
    verify(drafted(), after="schedule")
    lines = str(drafted()).splitlines()
    assert "wide     %7 =     read(%6) (wide walkers[0:4], 'real')" in lines
    assert "wide    %10 = end(%3, %9)" in lines


@pytest.mark.parametrize(
    ("draft", "message"),
    [
        (planted(9, args=(8, 11)), r"%11 is used before it is defined, in %9 = add\(%8, %11\)"),
        (planted(12, args=(0, 9)), "%9 is used outside its loop"),
        (planted(9, op="logical_and"), "its operands are"),
        (planted(9, op="less"), "the loop carries"),
        (planted(9, op="sum"), "no such operation"),
        (planted(9, args=(8,)), "wrong number of operands"),
        (planted(11, detail=1), "no such operation"),
        (planted(16, args=(11, 11)), "no such operation"),
        (planted(16, args=(12, 12)), "it stores"),
        (planted(9, wide=False), "an operand is wide"),
        (planted(8, wide=False), "carries another width"),
        (planted(7, wide=False), "memory has another width"),
        (planted(15, detail=SCRATCH._replace(wide=False)), "memory has another width"),
        (planted(4, op="begin", args=()), "not the innermost"),
        (planted(5, op="new_pass", args=()), "inside a loop"),
        (planted(5, op="count"), "has no bound"),
        (drafted(SOUND[:10]), "never ends"),
        (drafted(SOUND[:-1]), "one commit"),
        (drafted(lanes=3), "divide a tile"),
        (planted(0, detail=("constants", 3)), r"constants\[3:4\] lies outside"),
        (planted(5, detail=5), r"constants\[1:4\] lies outside"),
        (planted(7, detail=(LINE._replace(start=2), "real")), r"walkers\[2:6\] lies outside"),
        (planted(16, detail=(5,)), r"walkers\[5:6\] lies outside"),
        (drafted(scratch=4), r"scratch\[0:5\] lies outside"),
        (drafted(table=(3, 2, 4, 0)), "pass the end of the line"),
        (planted(15, detail=SCRATCH._replace(space="constants")), "read-only"),
    ],
)
def test_a_planted_fault_is_found(draft, message):
    with pytest.raises(InvalidProgramError, match=message):
        verify(draft, after="schedule")


def drop_a_node(source):
    return source._replace(nodes=dict(sorted(source.nodes.items())[1:]))


def drop_the_commit(draft):
    instructions = draft.program.instructions[:-1]
    return draft._replace(program=draft.program._replace(instructions=instructions))


@pytest.mark.parametrize("name", passes.TO_PROGRAM)
def test_the_pass_at_fault_is_named(name, monkeypatch):
    sound = passes.TO_PROGRAM[name]
    spoil = drop_a_node if name == "prune" else drop_the_commit
    monkeypatch.setitem(passes.TO_PROGRAM, name, lambda program: spoil(sound(program)))
    with pytest.raises(InvalidProgramError, match=f"After the pass '{name}'"):
        doubled_plus_one()


def test_nothing_is_printed_or_verified_unless_asked_for(monkeypatch, capsys):
    monkeypatch.delenv("TDMC_VERIFY_PASSES")
    monkeypatch.setattr(passes, "verify", lambda *_, after: pytest.fail(f"verified {after}"))
    assert doubled_plus_one() == [3, 5, 7]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("asked", ["all", "fuse", "schedule, emit"])
def test_the_named_passes_are_printed_even_if_the_code_is_cached(asked, monkeypatch, capsys):
    signs = {
        "prune": "real[1] = multiply(",
        "schedule": "= add(",
        "fuse": "= multiply_add(",
        "lanes": ", lanes ",
        "emit": "@llvm.fmuladd",
        "compile": "kernel:",
    }
    doubled_plus_one()
    monkeypatch.setenv("TDMC_PRINT_PASSES", asked)
    assert doubled_plus_one() == [3, 5, 7]
    sections = capsys.readouterr().err.split("=== after ")[1:]
    printed = dict(section.split(" ===\n") for section in sections)
    assert list(printed) == (list(signs) if asked == "all" else asked.split(", "))
    for name, text in printed.items():
        assert signs[name] in text


@pytest.mark.parametrize("variable", ["TDMC_PRINT_PASSES", "TDMC_VERIFY_PASSES"])
def test_a_mistyped_switch_is_refused(variable, monkeypatch):
    monkeypatch.setenv(variable, "shedule")
    with pytest.raises(InputError, match=f"{variable} must be .* not 'shedule'"):
        doubled_plus_one()
