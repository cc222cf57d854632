"""Finding the syntax tree of a function, if its source is available and still compiles to the function's bytecode."""

import ast
import contextlib
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

Definition = ast.FunctionDef | ast.Lambda
_KEPT_AS = "_ismcmc_tree"  # the attribute of a function that holds (its code, its tree)


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    """The code object, and those of all the functions, classes and comprehensions defined in it, at any depth."""
    yield code
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from nested_codes(item)


@functools.lru_cache(8)
def _compiled(text: str, filename: str) -> tuple[ast.Module, set[CodeType]]:
    """The file's syntax tree, and every code object that its text can compile to.

    A notebook compiles each statement by itself, which can give other bytecode than the whole, so both ways are tried.
    """
    module = ast.parse(text)
    codes = set[CodeType]()
    for body in (module.body, *([statement] for statement in module.body)):
        codes.update(nested_codes(compile(ast.Module(body, []), filename, "exec", dont_inherit=True)))
    return module, codes


def _is_at(node: Definition, code: CodeType) -> bool:
    """Whether the definition stands at the place in the file that the code object came from."""
    if isinstance(node, ast.FunctionDef):
        first_line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
        return node.name == code.co_name and first_line == code.co_firstlineno
    start = (node.body.lineno, node.body.col_offset)
    end = (node.body.end_lineno, node.body.end_col_offset)
    spans = [((line, column), (last, stop)) for line, last, column, stop in code.co_positions() if line and stop]
    return code.co_name == "<lambda>" and any(start <= first and last <= end for first, last in spans)


def _find(code: CodeType) -> Definition | None:
    """The one definition that the code came from, or None if its source is missing, changed or ambiguous."""
    linecache.checkcache(code.co_filename)
    with contextlib.suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        module, codes = _compiled("".join(linecache.getlines(code.co_filename)), code.co_filename)
        found = [node for node in ast.walk(module) if isinstance(node, Definition) and _is_at(node, code)]
        if code in codes and len(found) == 1:
            return found[0]
    return None


def tree_of(function: Any) -> Definition | None:
    """The syntax tree of the function's definition, or None if it cannot be found.

    The result is kept on the function, so that it is sent along to workers that lack the source file.
    """
    code, tree = vars(function).get(_KEPT_AS, (None, None))
    if code != function.__code__:  # a notebook's autoreload swaps the code
        tree = _find(function.__code__)
        vars(function)[_KEPT_AS] = (function.__code__, tree)
    return tree
