"""Rewrites a function's branches so that it runs on `Lanes`: if-conversion, on the syntax tree.

Both sides of a branch run, each under a mask of the lanes that take it, and an assignment keeps the old value in the
other lanes. A side that no lane takes is skipped. `return`, `break` and `continue` take their lanes out of the
enclosing masks. Where a condition is a single truth value, so are the masks, and the function behaves as it did before.
For example, `if x > 0: y = x` becomes in effect

    mask = running & truth(x > 0)
    if some(mask):
        y = choose(mask, x, y)

with the functions of `masks.py`. Every name that the rewriting adds begins with `_lanes_`.
"""

import ast
import copy
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from types import CodeType
from typing import Any

from ismcmc.compiler.sources import Definition

_RESULT = "_lanes_result"  # the variable that gathers each lane's return value
_RUNNING = "_lanes_running"  # the mask of the lanes that have not yet returned
_CHOICE = "_lanes_choice"  # the prefix of the variables that `_Hoister` makes
_ESCAPES = (ast.Return, ast.Break, ast.Continue)
_REFUSED = (ast.NamedExpr, ast.FunctionDef, ast.Lambda, ast.Match, ast.Try, ast.With, ast.comprehension)


class UnsupportedError(Exception):
    """The function has a construct that cannot be rewritten. `line` is its line number, if that is known."""

    def __init__(self, node: Any) -> None:
        self.line: int | None = getattr(node, "lineno", None)


def _walk(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    return itertools.chain.from_iterable(map(ast.walk, nodes))


def _names(nodes: Iterable[ast.AST]) -> Counter[str]:
    """How often each variable's name occurs in the nodes."""
    return Counter(node.id for node in _walk(nodes) if isinstance(node, ast.Name))


def _code(text: str, at: Any, **parts: Any) -> list[Any]:
    """Parse the template `text` into statements, which get the source position of the node `at`.

    A name that is among `parts` is replaced by that expression, or by that list of statements. `$` is short for
    `_lanes_`.
    """

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            return copy.deepcopy(parts.get(node.id, node))

        def visit_Expr(self, node: ast.Expr) -> Any:
            part = parts.get(getattr(node.value, "id", ""))
            return part if isinstance(part, list) else self.generic_visit(node)

    module = ast.parse(text.replace("$", "_lanes_"))
    for node in ast.walk(module):
        ast.copy_location(node, at)
    return Filler().visit(module).body


class _Hoister(ast.NodeTransformer):
    """Takes the branches out of an expression: `a if b else c`, `and`, `or`, and chained comparisons.

    Each becomes `if` statements, which are collected in `before`, and the expression reads the variable that they set.
    """

    def __init__(self, serial: Iterator[int]) -> None:
        self._serial = serial
        self.before = list[ast.stmt]()

    def _hoisted(self, text: str, at: Any, **parts: Any) -> Any:
        """Add to `before` the template's statements, which assign to NAME. Returns the new variable for NAME."""
        name = f"{_CHOICE}{next(self._serial)}"
        *statements, result = _code(f"{text}\nNAME".replace("NAME", name), at, **parts)
        self.before += statements
        return result.value

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        return self._hoisted("if TEST: NAME = A\nelse: NAME = B", node, TEST=node.test, A=node.body, B=node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        test = "NAME" if isinstance(node.op, ast.And) else "not NAME"
        others = node.values[1:]
        text = "".join(f"\nif {test}: NAME = B{index}" for index in range(len(others)))
        return self._hoisted(f"NAME = A{text}", node, A=node.values[0], **{f"B{i}": b for i, b in enumerate(others)})

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            return _code("~$truth(VALUE)", node, VALUE=node.operand)[0].value
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        """Turn `a < b < c` into `a < b and b < c`, with b evaluated once."""
        if len(node.ops) == 1:
            return self.generic_visit(node)
        middle = self._hoisted("NAME = VALUE", node, VALUE=node.comparators[0])
        first = ast.copy_location(ast.Compare(node.left, node.ops[:1], [middle]), node)
        rest = ast.copy_location(ast.Compare(middle, node.ops[1:], node.comparators[1:]), node)
        return self.visit(_code("A and B", node, A=first, B=rest)[0].value)


@dataclass(frozen=True)
class _Place:
    """Where a statement stands: the masks of the branches and loops that enclose it."""

    masks: tuple[str, ...] = (_RUNNING,)  # their variables' names, the outermost first
    # The index in `masks` of the innermost loop's mask, or 0 outside any loop. The mask after that one is of the loop's
    # current iteration.
    loop: int = 0
    is_guarded: bool = False  # whether some lanes that are off may still need their variables' values
    own_names: frozenset[str] = frozenset()  # the variables that occur nowhere outside this block

    @property
    def mask(self) -> str:
        """The name of the innermost mask: the lanes that run the statement."""
        return self.masks[-1]


class _Statements:
    """Rewrites the statements of one function. `is_helper` says that another of the user's functions calls it."""

    def __init__(self, parameters: Iterable[str], body: Sequence[ast.stmt], is_helper: bool) -> None:
        self._serial = itertools.count()
        self._seen = set(parameters)
        self._body = body
        self._is_helper = is_helper
        self._counts = _names(body)
        # The variables whose first assignment is masked in a loop. It reads the old value, so they must start as 0.
        self.unset: set[str] = set()

    def _new(self, stem: str) -> str:
        """A variable name that has not been used."""
        return f"_lanes_{stem}{next(self._serial)}"

    def _computed(self, expression: Any, place: _Place) -> tuple[list[ast.stmt], str]:
        """The rewritten statements that evaluate the expression, and the variable in which they leave its value."""
        hoister = _Hoister(self._serial)
        value = self._new("value")
        rest = hoister.visit(copy.deepcopy(expression))
        before = [line for statement in hoister.before for line in self._statement(statement, place)]
        self._seen.update(_names([rest]))
        return before + _code(f"{value} = VALUE", expression, VALUE=rest), value

    def block(self, statements: Sequence[ast.stmt], place: _Place) -> list[ast.stmt]:
        """The statements, rewritten. Those after one that may return, break or continue run only if a lane is left."""
        own = frozenset(name for name, count in _names(statements).items() if count == self._counts[name])
        place = replace(place, own_names=own)
        result = []
        for index, statement in enumerate(statements):
            result += self._statement(statement, place)
            if isinstance(statement, _ESCAPES):
                break
            rest = statements[index + 1 :]
            if rest and any(isinstance(node, _ESCAPES) for node in ast.walk(statement)):
                return result + _code(f"if $some({place.mask}): BODY", statement, BODY=self.block(rest, place))
        return result

    def _store(self, name: str, value: str, at: Any, place: _Place) -> list[ast.stmt]:
        """The statement `name = value`, which keeps the old value in the lanes that are off if they may need it."""
        is_first = name not in self._seen
        self._seen.add(name)
        is_masked = place.is_guarded or name == _RESULT
        # A first assignment has no old value to keep, unless an earlier iteration of a loop left one that is needed.
        outlives_iteration = place.loop > 0 and name not in place.own_names and not name.startswith(_CHOICE)
        if not is_masked or (is_first and not outlives_iteration):
            return _code(f"{name} = {value}", at)
        if is_first:
            self.unset.add(name)
        return _code(f"{name} = $choose({place.mask}, {value}, {name})", at)

    def _assign(self, target: Any, value: str, place: _Place) -> list[ast.stmt]:
        """The statements that assign the variable `value` to a name, a tuple of targets, an item or an attribute."""
        if isinstance(target, ast.Name):
            return self._store(target.id, value, target, place)
        if not isinstance(target, ast.Tuple | ast.List):
            assignment = ast.Assign([target], _code(value, target)[0].value)
            return self._for_all(ast.copy_location(assignment, target), place)
        parts = [self._new("part") for _ in target.elts]
        stores = [
            line for item, part in zip(target.elts, parts, strict=True) for line in self._assign(item, part, place)
        ]
        return _code(f"{', '.join(parts)}, = {value}", target) + stores

    def _for_all(self, node: ast.stmt, place: _Place) -> list[ast.stmt]:
        """Keep a statement that cannot be masked, behind a check that compiles only if no lane can be off.

        A helper may have no such statement, because it cannot know that all its caller's lanes are on.
        """
        if self._is_helper:
            raise UnsupportedError(node)
        self._seen.update(_names([node]))
        return [*_code(f"$require_uniform({place.mask})", node), copy.deepcopy(node)]

    def _leave(self, node: ast.stmt, place: _Place, outermost: int) -> list[ast.stmt]:
        """The statements that take the current lanes out of every mask from `place.masks[outermost]` inwards."""
        return _code("; ".join(f"{mask} = {mask} & ~{place.mask}" for mask in place.masks[outermost:]), node)

    def _if(self, node: ast.If, place: _Place) -> list[ast.stmt]:
        result, test = self._computed(node.test, place)
        yes = self._new("mask")
        no = self._new("mask")
        result += _code(f"{yes} = {place.mask} & $truth({test}); {no} = {place.mask} & ~{yes}", node)
        for mask, side in ((yes, node.body), (no, node.orelse)):
            if side:
                body = self.block(side, replace(place, masks=(*place.masks, mask), is_guarded=True))
                result += _code(f"if $some({mask}): BODY", node, BODY=body)
        return result

    def _outlives(self, name: str) -> bool:
        """Whether the loop variable `name` needs masking: it occurs outside the loops over it, or two of those nest."""
        loops = [node for node in _walk(self._body) if isinstance(node, ast.For) and name in _names([node.target])]
        if any(node in loops for loop in loops for node in _walk(loop.body)):
            return True
        inside = set(map(id, _walk(part for loop in loops for part in (loop.target, *loop.body))))
        return any(getattr(node, "id", "") == name and id(node) not in inside for node in _walk(self._body))

    def _loop(self, node: ast.For | ast.While, place: _Place) -> list[ast.stmt]:
        """A loop, rewritten to go on while any lane is in it.

        `break` takes its lanes out of the mask `looping`, and `continue` only out of the mask `iteration`.
        """
        # A helper also runs in the lanes that are off in its caller, and there a `while` might never end.
        if node.orelse or (self._is_helper and isinstance(node, ast.While)):
            raise UnsupportedError(node)
        looping = self._new("mask")
        iteration = self._new("mask")
        loses_lanes = isinstance(node, ast.While) or any(
            isinstance(n, ast.Break | ast.Continue) for n in ast.walk(node)
        )
        inner = _Place((*place.masks, looping, iteration), len(place.masks), place.is_guarded or loses_lanes)
        if isinstance(node, ast.While):
            before = list[ast.stmt]()
            head = "while True"
            first = self._statement(_code("if not TEST: break", node, TEST=node.test)[0], inner)
        else:
            before, items = self._computed(node.iter, place)
            item = self._new("item")
            head = f"for {item} in {items}"
            is_kept = any(map(self._outlives, _names([node.target])))
            first = self._assign(node.target, item, replace(inner, is_guarded=inner.is_guarded and is_kept))
        text = (
            f"{looping} = {place.mask}\n"
            f"{head}:\n"
            f" {iteration} = {looping}\n"
            " FIRST\n"
            f" if not $some({looping}): break\n"
            " BODY"
        )
        return before + _code(text, node, FIRST=first, BODY=self.block(node.body, inner))

    def _statement(self, node: ast.stmt, place: _Place) -> list[ast.stmt]:
        """The statements that do the work of this one in the lanes of `place.mask`."""
        match node:
            case ast.If():
                return self._if(node, place)
            case ast.For() | ast.While():
                return self._loop(node, place)
            case ast.Assign() | ast.AnnAssign() if node.value:
                lines, value = self._computed(node.value, place)
                targets = node.targets if isinstance(node, ast.Assign) else [node.target]
                return lines + [line for target in targets for line in self._assign(target, value, place)]
            case ast.AugAssign(target=ast.Name(id=name)):
                lines, change = self._computed(node.value, place)
                value = self._new("value")
                if self._is_helper:  # an array would change in place, also for the caller's lanes that are off
                    lines += _code(f"$require_number({name})", node)
                lines += _code(f"{value} = {name}; {value} += {change}", node)
                lines[-1].op = node.op  # type: ignore[attr-defined]
                return lines + self._store(name, value, node, place)
            case ast.Return() if node.value:
                lines, value = self._computed(node.value, place)
                return lines + self._store(_RESULT, value, node, place) + self._leave(node, place, 0)
            case ast.Break():
                return self._leave(node, place, place.loop)
            case ast.Continue():
                return self._leave(node, place, place.loop + 1)
            case ast.Pass() | ast.Expr(value=ast.Constant()):
                return _code("pass", node)
        return self._for_all(node, place)


def without_branches(tree: Definition, filename: str, is_helper: bool) -> CodeType:
    """The code object of the function, rewritten to run on lanes. Raises `UnsupportedError` if it cannot be.

    The globals that it runs with must include `masks.SCOPE`, and the variables of the original's closure.
    """
    body = tree.body if isinstance(tree, ast.FunctionDef) else _code("return VALUE", tree.body, VALUE=tree.body)
    for node in _walk(body):
        sets_none = isinstance(node, ast.Assign) and getattr(node.value, "value", 0) is None
        if isinstance(node, _REFUSED) or sets_none or getattr(node, "attr", "") == "pop":
            raise UnsupportedError(getattr(node, "iter", node))
    if tree.args.vararg or tree.args.kwarg or tree.args.kwonlyargs:
        raise UnsupportedError(tree)
    parameters = [argument.arg for argument in (*tree.args.posonlyargs, *tree.args.args)]
    writer = _Statements(parameters, body, is_helper)
    lines = writer.block(body, _Place())
    opening = "".join(f"{name} = 0; " for name in sorted(writer.unset))
    text = f"def function({', '.join(parameters)}):\n {opening}{_RUNNING} = True\n BODY\n return {_RESULT}"
    module = compile(ast.Module(_code(text, tree, BODY=lines), []), filename, "exec", dont_inherit=True)
    return next(item for item in module.co_consts if isinstance(item, CodeType))
