"""Writing a program as a tape, which the runtime can interpret."""

from collections import Counter
from collections.abc import Sequence

from itotaylor.export.program import Node, Program
from itotaylor.runtime.tape import Tape


def record(program: Program, outputs: Sequence[Node]) -> Tape:
    """The instructions that give the outputs. A register is reused once it is free."""
    operations = program.operations(outputs)
    place = {node: int(rest[0]) for node, kind, rest in operations if kind == "input"}
    constants = {node: rest[0] for node, kind, rest in operations if kind == "constant"}
    place |= {node: i for i, node in enumerate(constants, len(program.inputs))}
    registers = len(program.inputs) + len(constants)
    steps = [operation for operation in operations if operation[0] not in place]
    uses = Counter([*outputs, *place, *(a for _, _, operands in steps for a in operands)])
    instructions = []
    spare: list[int] = []
    for node, kind, operands in steps:
        if not spare:
            spare.append(registers)
            registers += 1
        place[node] = spare.pop()
        instructions.append((kind, place[node], place[operands[0]], place[operands[-1]]))
        for operand in operands:
            uses[operand] -= 1
            if not uses[operand]:
                spare.append(place[operand])
    found = tuple(place[node] for node in outputs)
    return Tape(tuple(constants.values()), registers, tuple(instructions), found)
