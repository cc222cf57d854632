"""The matrices of a sum of independent parts: each part fills its own, and their entries are moved into the whole's."""

from ismcmc.compiler.decorators import entry
from ismcmc.compiler.structs import Context, Struct, call, pointer, pointer_at, record_at
from ismcmc.compiler.views import Floats, Ints2, window
from ismcmc.kernels.gaussian.systems import Matrices

_fill_at = pointer_at(pointer(None, Floats, Context))


class Assembly(Struct):
    """Positions are in `numbers`, which holds the whole's matrices, and each part's with its parameters."""

    numbers: Floats
    parts: Ints2  # the addresses of its fill and of its `Matrices`, and the start and the count of its parameters
    handed: Ints2  # a position in the whole's parameters, and the one in `numbers` that it goes to
    moves: Ints2  # from, to, and where its factor stands
    records: Context  # keeps the parts' alive


_assembly_at = record_at(Assembly)


@entry
def fill_sum(parameters: Floats, matrices: Matrices) -> None:
    assembly = _assembly_at(matrices.workspace)
    numbers = assembly.numbers
    moves = assembly.moves
    parts = assembly.parts
    for i in range(len(assembly.handed)):
        numbers[assembly.handed[i, 1]] = parameters[assembly.handed[i, 0]]
    for i in range(len(parts)):
        call(_fill_at(parts[i, 0]), window(numbers, parts[i, 2], (parts[i, 3],)), parts[i, 1])
    for i in range(len(moves)):
        numbers[moves[i, 1]] = 0.0
    for i in range(len(moves)):
        numbers[moves[i, 1]] += numbers[moves[i, 0]] * numbers[moves[i, 2]]
