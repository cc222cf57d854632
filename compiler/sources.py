"""The syntax tree of a function, where its source is at hand and is still what was run."""

import ast
import contextlib
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

Definition = ast.FunctionDef | ast.Lambda
_KEPT_AS = "_ismcmc_tree"


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from nested_codes(item)


@functools.lru_cache(8)
def _compiled(text: str, filename: str) -> tuple[ast.Module, set[CodeType]]:
    """A notebook compiles each statement by itself, which can give other bytecode than the whole."""
    module = ast.parse(text)
    codes = set[CodeType]()
    for body in (module.body, *([statement] for statement in module.body)):
        codes.update(nested_codes(compile(ast.Module(body, []), filename, "exec", dont_inherit=True)))
    return module, codes


def _is_at(node: Definition, code: CodeType) -> bool:
    if isinstance(node, ast.FunctionDef):
        first_line = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
        return node.name == code.co_name and first_line == code.co_firstlineno
    start = (node.body.lineno, node.body.col_offset)
    end = (node.body.end_lineno, node.body.end_col_offset)
    spans = [((line, column), (last, stop)) for line, last, column, stop in code.co_positions() if line and stop]
    return code.co_name == "<lambda>" and any(start <= first and last <= end for first, last in spans)


def _find(code: CodeType) -> Definition | None:
    linecache.checkcache(code.co_filename)
    with contextlib.suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        module, codes = _compiled("".join(linecache.getlines(code.co_filename)), code.co_filename)
        found = [node for node in ast.walk(module) if isinstance(node, Definition) and _is_at(node, code)]
        if code in codes and len(found) == 1:
            return found[0]
    return None


def tree_of(function: Any) -> Definition | None:
    """It is kept on the function, and so travels with it to workers that lack the file."""
    code, tree = vars(function).get(_KEPT_AS, (None, None))
    if code != function.__code__:  # a notebook's autoreload swaps the code
        vars(function)[_KEPT_AS] = function.__code__, (tree := _find(function.__code__))
    return tree
