"""Reading the cost of a program from its optimised HLO."""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

LAUNCHES = {"fusion", "sort", "custom-call", "copy", "scatter", "dot"}
CONTROL_FLOW = {"while", "conditional", "call"}
PARTIAL_READS = {"gather", "slice", "dynamic-slice"}
# Inside a kernel these only compute addresses.
NO_ARITHMETIC = PARTIAL_READS | {
    *("parameter", "constant", "iota", "broadcast", "bitcast", "bitcast-convert", "reshape"),
    *("transpose", "copy", "pad", "concatenate", "dynamic-update-slice"),
    *("tuple", "get-tuple-element"),
}

Turns = Callable[[str, int | None], float]  # (a loop's label, or a branch's and its number) -> runs


class Instruction(NamedTuple):
    name: str
    operation: str
    arrays: list[tuple[int, tuple[int, ...]]]  # of the result: bytes per entry, and shape
    mentions: list[str]  # operands first, then computations
    line: str

    @property
    def entries(self) -> int:
        return max((math.prod(shape) for _, shape in self.arrays), default=0)

    @property
    def bytes(self) -> int:
        return sum(width * math.prod(shape) for width, shape in self.arrays)

    @property
    def known_turns(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.line)
        return int(found[1]) if found else None

    @property
    def source(self) -> str:
        """The scopes in which it was traced."""
        return "".join(re.findall(r'op_name="([^"]*)"', self.line))

    @property
    def label(self) -> str | None:
        """That of the innermost loop or branch."""
        return [None, *re.findall(r"loop_\d+_\d+", self.source)][-1]

    @property
    def sorted_length(self) -> int:
        return self.arrays[0][1][int(re.findall(r"dimensions=\{(\d+)", self.line)[0])]


class Work(NamedTuple):
    """One kernel: how often it is launched, and the bytes and operations of one launch."""

    launches: float
    bytes: int
    operations: int
    source: str


class Program:
    def __init__(self, hlo: str, loop: str | None = None, steps: int = 1) -> None:
        """All of the program, or so many `steps` of the loop with this label."""
        bodies = re.findall(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:.+\n)*?)\}", hlo, re.M)
        self.computations = {name: list(map(_parse, body.splitlines())) for name, body in bodies}
        self.named = {i.name: i for body in self.computations.values() for i in body}
        self.entry = re.findall(r"^ENTRY %(\S+)", hlo, re.M)[0]
        self.steps = steps
        if loop:
            loops = (i for i in self.computations[self.entry] if i.operation == "while")
            (own,) = (i for i in loops if i.label == loop)
            self.entry = re.findall(r"body=%([\w.-]+)", own.line)[0]

    def counts(self) -> tuple[int, int]:
        """Launches and host decisions, were every branch and every open-ended loop taken once.

        A loop of known length is multiplied out. Any other loop, and any conditional, makes the
        host wait for a predicate.
        """
        launches = decisions = 0
        for instruction, times in self._walk(self.entry, self.steps, None):
            if instruction.operation in LAUNCHES:
                launches += int(times)
            elif instruction.operation in CONTROL_FLOW - {"call"} and not instruction.known_turns:
                decisions += int(times)
        return launches, decisions

    def work(self, turns: Turns) -> list[Work]:
        return [
            Work(times, self._bytes(instruction), self._operations(instruction), instruction.source)
            for instruction, times in self._walk(self.entry, self.steps, turns)
            if instruction.operation in LAUNCHES
        ]

    def _called(self, instruction: Instruction) -> list[str]:
        return [name for name in instruction.mentions if name in self.computations]

    def _operands(self, instruction: Instruction) -> list[Instruction]:
        return [self.named[name] for name in instruction.mentions if name in self.named]

    def _walk(
        self, name: str, times: float, turns: Turns | None
    ) -> Iterator[tuple[Instruction, float]]:
        for instruction in self.computations[name]:
            yield instruction, times
            if instruction.operation not in CONTROL_FLOW:
                continue
            for number, called in enumerate(self._called(instruction)):
                each: float = instruction.known_turns or 1
                if turns and instruction.label and not instruction.known_turns:
                    branch = number if instruction.operation == "conditional" else None
                    each = turns(instruction.label, branch)
                yield from self._walk(called, times * each, turns)

    def _bytes(self, kernel: Instruction) -> int:
        """Its result, and each input once, or as much of it as is gathered or sliced."""
        if kernel.operation != "fusion":
            return kernel.bytes + sum(operand.bytes for operand in self._operands(kernel))
        body = self.computations[self._called(kernel)[0]]
        moved = kernel.bytes
        for parameter in (i for i in body if i.operation == "parameter"):
            users = [i for i in body if parameter.name in i.mentions]
            partial = all(i.operation in PARTIAL_READS for i in users)
            moved += (
                min(parameter.bytes, sum(i.bytes for i in users)) if partial else parameter.bytes
            )
        return moved

    def _operations(self, instruction: Instruction) -> int:
        """One for each entry of each arithmetic step, and for each comparison of a bitonic sort."""
        if instruction.operation == "fusion":
            return sum(map(self._operations, self.computations[self._called(instruction)[0]]))
        if instruction.operation in NO_ARITHMETIC:
            return 0
        if instruction.operation == "sort":
            stages = (instruction.sorted_length - 1).bit_length()
            return instruction.entries * stages * (stages + 1) // 4
        operands = self._operands(instruction)
        if instruction.operation == "dot":
            axes = re.findall(r"lhs_contracting_dims=\{([\d,]*)", instruction.line)[0]
            shape = operands[0].arrays[0][1]
            return 2 * instruction.entries * math.prod(shape[int(a)] for a in axes.split(",") if a)
        return max(array.entries for array in (instruction, *operands))


def _parse(line: str) -> Instruction:
    name, result, operation, rest = re.findall(r"%(\S+) = (.*?[)}\]]) ([a-z0-9-]+)\((.*)", line)[0]
    arrays = [
        (max(1, int(bits or 8) // 8), tuple(int(n) for n in shape.split(",") if n))
        for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
    ]
    mentions = re.findall(r"%([\w.-]+)", rest.split("metadata=")[0])
    return Instruction(name, operation, arrays, mentions, line)
