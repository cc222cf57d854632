"""The system matrices of a sum of independent parts. Each part fills its own, which are then added into the sum's."""

from ismcmc.compiler.decorators import entry
from ismcmc.compiler.structs import Context, Struct, call, pointer, pointer_at, record_at
from ismcmc.compiler.views import Floats, Ints2, window
from ismcmc.kernels.gaussian.systems import Matrices

_fill_at = pointer_at(pointer(None, Floats, Context))


class Assembly(Struct):
    """The tables from which `fill_sum` works. `models/latents/sums.py` makes them.

    A position is an index into `numbers`, which holds the sum's matrices, and each part's matrices and parameters.
    """

    numbers: Floats
    # (part, 4): the addresses of its `fill` and of its `Matrices`, and the position and the count of its parameters.
    parts: Ints2
    handed: Ints2  # (parameter, 2): its index among the sum's parameters, and the position that it is copied to
    moves: Ints2  # (move, 3): the positions of a part's entry, of the entry that it is added to, and of its factor
    records: Context  # a reference that keeps the parts' records from being freed


_assembly_at = record_at(Assembly)


@entry
def fill_sum(parameters: Floats, matrices: Matrices) -> None:
    """The `fill` of a sum: write its dense matrices for these parameters. `matrices.workspace` is an `Assembly`."""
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
