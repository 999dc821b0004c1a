"""Changes to a function's code before Numba finds its types."""

from typing import Any

from numba.core import analysis, inline_closurecall, ir, ir_utils, postproc
from numba.core.unsafe import eh
from numba.extending import register_jitable

from tdmc._model.jitted.editing import hand_over
from tdmc._model.jitted.refusal import unchecked


def prepare(state: Any) -> None:
    refresh(state.func_ir)
    _inline_closures(state.func_ir)
    _leave_exceptions_to_python(state.func_ir)
    _check_unbound_variables(state.func_ir)


def refresh(code: Any) -> None:
    """Drop the blocks that nothing reaches, and renew what Numba knows of the rest."""
    for label in analysis.compute_cfg_from_blocks(code.blocks).dead_nodes():
        del code.blocks[label]
    postproc.PostProcessor(code).run()
    code._definitions = ir_utils.build_definitions(code.blocks)


@register_jitable  # type: ignore[untyped-decorator]
def is_bound(flag: bool) -> None:
    """Marks where a variable is read that may have no value. It is on the list, with a guard."""


def definition(code: Any, variable: Any) -> Any:
    """What a variable was set to, or None if that may be several things."""
    return ir_utils.guard(ir_utils.get_definition, code, variable)


def _inline_closures(code: Any) -> None:
    """Numba's own pass goes on to delete stores in views, which it takes for dead code."""
    waiting = list(code.blocks.items())
    while waiting:
        _, block = waiting.pop()
        for position, statement in enumerate(block.body):
            if not _is(getattr(statement, "value", None), "call"):
                continue
            callee = definition(code, statement.value.func)
            if _is(callee, "make_function"):
                inline_closurecall.inline_closure_call(
                    code,
                    code.func_id.func.__globals__,
                    block,
                    position,
                    callee,
                    work_list=waiting,
                    callee_validator=inline_closurecall.callee_ir_validator,
                )
                break
    ir_utils.remove_dels(code.blocks)
    while _drop_unused_closures(code):
        pass
    ir_utils.fixup_var_define_in_scope(code.blocks)
    refresh(code)


def _is(value: Any, *ops: str) -> bool:
    return isinstance(value, ir.Expr) and value.op in ops


def _drop_unused_closures(code: Any) -> bool:
    """With their other names, and the tuples of their variables. Says whether there were any."""
    used = set().union(*map(_read_by, (s for block in code.blocks.values() for s in block.body)))

    def is_idle(statement: Any) -> bool:
        if not isinstance(statement, ir.Assign) or statement.target.name in used:
            return False
        value = statement.value
        return isinstance(value, ir.Var) or _is(value, "make_function", "build_tuple")

    found = False
    for block in code.blocks.values():
        kept = [statement for statement in block.body if not is_idle(statement)]
        found |= len(kept) < len(block.body)
        block.body = kept
    return found


def _read_by(statement: Any) -> set[str]:
    source = statement.value if isinstance(statement, ir.Assign) else statement
    if isinstance(source, ir.Var):
        return {source.name}
    return {var.name for var in source.list_vars()} if isinstance(source, ir.Inst) else set()


def _leave_exceptions_to_python(code: Any) -> None:
    """Python repeats a call that raises, so no handler and no message need be compiled.

    A handler in Numba would also catch what our guards raise, and Ctrl-C.
    """
    marks = eh.mark_try_block, eh.end_try_block, eh.exception_check

    def is_mark(value: Any) -> bool:
        value = definition(code, value.func) if _is(value, "call") else value
        return isinstance(value, ir.Global) and any(value.value is mark for mark in marks)

    for block in code.blocks.values():
        for statement in block.find_insts(ir.EnterWith):
            raise unchecked("`with`", statement.loc)
        last = block.terminator
        if isinstance(last, ir.Raise) or any(block.find_insts(ir.TryRaise)):
            arguments = [s for s in block.find_insts(ir.Assign) if isinstance(s.value, ir.Arg)]
            block.body = [*arguments, hand_over(last.loc)]
        elif isinstance(last, ir.Branch) and is_mark(definition(code, last.cond)):
            block.body[-1] = ir.Jump(last.falsebr, last.loc)
        block.body = [s for s in block.body if not is_mark(getattr(s, "value", None))]
    refresh(code)


def _perhaps_unbound(code: Any) -> set[str]:
    """The variables that some way from the start reads before it sets them."""
    reads, writes = analysis.compute_use_defs(code.blocks)
    needed = {label: set(reads[label]) for label in code.blocks}
    growing = True
    while growing:
        growing = False
        for label, block in code.blocks.items():
            for successor in block.terminator.get_targets():
                more = needed[successor] - writes[label] - needed[label]
                needed[label] |= more
                growing |= bool(more)
    return needed[min(code.blocks)]


def _check_unbound_variables(code: Any) -> None:
    """Numba reads 0 from a variable that was never set. A flag says whether each has been."""
    start = code.blocks[min(code.blocks)]
    flags = {
        name: start.scope.redefine("$is_set", start.loc) for name in sorted(_perhaps_unbound(code))
    }

    def mark(name: str, value: bool, place: Any) -> Any:
        return ir.Assign(ir.Const(value, place, use_literal_type=False), flags[name], place)

    def check(name: str, place: Any) -> list[Any]:
        function = start.scope.redefine("$is_bound", place)
        call = ir.Expr.call(function, [flags[name]], (), place)
        return [
            ir.Assign(ir.Global("is_bound", is_bound, place), function, place),
            ir.Assign(call, start.scope.redefine("$checked", place), place),
        ]

    for block in code.blocks.values():
        body = []
        for statement in block.body:
            for name in sorted(flags.keys() & _read_by(statement)):
                body += check(name, statement.loc)
            body.append(statement)
            if isinstance(statement, ir.Assign) and statement.target.name in flags:
                body.append(mark(statement.target.name, True, statement.loc))
        block.body = body
    start.body[:0] = [mark(name, False, start.loc) for name in flags]
