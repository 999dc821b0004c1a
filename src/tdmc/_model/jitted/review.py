"""Refuse a typed function unless all that it does is on the list, and put in the guards."""

from collections.abc import Callable
from typing import Any

from numba.core import analysis, ir, types
from numba.core.unsafe import eh

from tdmc._model.jitted import kinds, watching
from tdmc._model.jitted.allowed import ALLOWED
from tdmc._model.jitted.editing import Editor, plain
from tdmc._model.jitted.operations import HELPER, Operation, name_of, read
from tdmc._model.jitted.refusal import unchecked
from tdmc._model.jitted.rules import Rule


def review(state: Any) -> None:
    blocks = state.func_ir.blocks
    steps = {
        label: [(statement, read(statement, state)) for statement in block.body]
        for label, block in blocks.items()
    }
    loops = analysis.compute_cfg_from_blocks(blocks).loops()
    costly = {label for label in steps if any(_is_costly(*step, state) for step in steps[label])}
    state.metadata["is_brief"] = not loops and not costly

    editor = Editor(state)
    editor.begin(min(steps))
    watch = watching.Watch(editor)
    for label in sorted(steps):
        if label != min(steps):
            editor.begin(label)
        if label in loops:
            places = (statement.loc for k in loops[label].body for statement, _ in steps[k])
            editor.place = min(places, key=lambda place: place.line)
            watch.look(every_time=bool(costly & loops[label].body))
        for statement, operation in steps[label]:
            editor.place = statement.loc
            if operation is None:
                editor.keep(statement)
            elif operation.what is HELPER:
                _call_helper(editor, watch, statement)
            else:
                _apply(editor, statement, operation)


def _is_costly(statement: Any, operation: Operation | None, state: Any) -> bool:
    """Whether its time may have no bound."""
    if operation is None:
        return False
    if operation.what is HELPER:
        return not _is_brief(statement.value, state)
    rule, args = _rule_for(operation, statement, state)
    results = [statement.target] if isinstance(statement, ir.Assign) else []
    return rule.is_costly([plain(state.typemap[var.name]) for var in (*args, *results)])


def _is_brief(call: Any, state: Any) -> bool:
    helper = state.typemap[call.func.name]
    if isinstance(helper, types.RecursiveCall):
        return False
    compiled = helper.dispatcher.overloads[state.calltypes[call].args]
    return bool(compiled.metadata["is_brief"])


def _rule_for(operation: Operation, statement: Any, state: Any) -> tuple[Rule, list[Any]]:
    """With the operation's arguments in the rule's order."""
    for rule in ALLOWED.get(operation.what, ()):
        args = rule.in_order(operation.args, operation.keywords)
        if args is not None and rule.accepts([plain(state.typemap[arg.name]) for arg in args]):
            return rule, args
    found = [kinds.describe(plain(state.typemap[arg.name])) for arg in operation.args]
    found += [f"{keyword}=" for keyword in operation.keywords]
    given = f" for ({', '.join(found)})" if found else ""
    raise unchecked(f"`{name_of(operation.what)}`{given}", statement.loc)


def _apply(editor: Editor, statement: Any, operation: Operation) -> None:
    rule, args = _rule_for(operation, statement, editor.state)
    target = statement.target if isinstance(statement, ir.Assign) else None
    if rule.only_if is not None:
        _guard(editor, rule.only_if, args)
    if rule.instead is None:
        editor.keep(statement)
    else:
        editor.call(rule.instead, *args, target=target)
    if rule.result_is is not None:
        _guard(editor, rule.result_is, [target, *args])
    if rule.stores:
        editor.end_block()  # or Numba could fuse an array expression across the store


def _guard(editor: Editor, guard: Callable[..., Any], args: list[Any]) -> None:
    """A guard takes as many of the arguments as it needs."""
    count = getattr(guard, "__code__", None) and guard.__code__.co_argcount
    editor.require(editor.call(guard, *args[:count]))


def _call_helper(editor: Editor, watch: watching.Watch, statement: Any) -> None:
    """What it raises is caught and raised anew, so that this function's arrays are freed."""
    state = editor.state
    recurs = isinstance(state.typemap[statement.value.func.name], types.RecursiveCall)
    if recurs:
        watch.look(every_time=True)
        editor.require(editor.call(watching.descend))
    editor.call(eh.mark_try_block)
    editor.keep(statement)
    raised = editor.call(eh.exception_check)
    editor.call(eh.end_try_block)
    if recurs:
        editor.call(watching.ascend)
    editor.require(raised, to_be=False)
