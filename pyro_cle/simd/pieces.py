"""A long function cut into short ones, since LLVM's time grows faster than a function's length.

Each piece becomes a module of its own. Values cross between functions in slots on the stack,
marked volatile so that LLVM does not spend most of its time on reordering them.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from llvmlite import ir

from pyro_cle.simd.control import Function

_VALUE = re.compile(r'%"[^"]+"')
# The number of the function that calls the pieces.
_MAIN = -1
_ALIGNMENT = 64


def modules_of(function: Function) -> Iterator[str]:
    """The text of each piece's module, and last that of the function which calls them."""
    cut = _Cut(function)
    return map(cut.module, [*range(len(function.pieces)), _MAIN])


def _size(kind: ir.Type) -> int:
    if not isinstance(kind, ir.VectorType):
        return 8
    return kind.count * (4 if str(kind.element) in ("float", "i32") else 8)


class _Cut:
    def __init__(self, function: Function) -> None:
        self.function = function
        self.owner = {k: number for number, piece in enumerate(function.pieces) for k in piece}
        self.types = {argument.get_reference(): argument.type for argument in function.args}
        self.home = dict.fromkeys(self.types, _MAIN)
        used_in: dict[str, set[int]] = defaultdict(set)
        for position, block in enumerate(function.blocks):
            number = self.owner.get(position, _MAIN)
            for instruction in block.instructions:
                name = instruction.get_reference()
                self.types[name], self.home[name] = instruction.type, number
                for value in _VALUE.findall(str(instruction)):
                    used_in[value].add(number)
        #: For each value that leaves its function, the others that use it.
        self.users = {
            name: others for name, home in self.home.items() if (others := used_in[name] - {home})
        }
        self.made_in: dict[int, list[str]] = defaultdict(list)
        for name in self.users:
            self.made_in[self.home[name]].append(name)
        self.offsets: dict[str, int] = {}
        self.bytes = self.accesses = 0
        self._place()

    def _place(self) -> None:
        """A slot is used again once its last reader has run, with no loop's head in between."""
        pieces = self.function.pieces
        series = [0] * len(pieces)
        for number in range(1, len(pieces)):
            series[number] = series[number - 1] + (
                pieces[number].start > pieces[number - 1].stop + 1
            )
        free: dict[tuple[int, int], list[int]] = defaultdict(list)
        expiring: dict[int, list[str]] = defaultdict(list)
        for number in (_MAIN, *range(len(pieces))):
            for name in self.made_in[number]:
                size, users = _size(self.types[name]), self.users[name]
                brief = _MAIN not in {number, *users} and series[max(users)] == series[number]
                if brief:
                    expiring[max(users)].append(name)
                if brief and free[series[number], size]:
                    self.offsets[name] = free[series[number], size].pop()
                else:
                    self.offsets[name] = self.bytes + -self.bytes % min(size, _ALIGNMENT)
                    self.bytes = self.offsets[name] + size
            for name in expiring[number]:
                free[series[number], _size(self.types[name])].append(self.offsets[name])

    def _slot(self, name: str, lines: list[str]) -> str:
        self.accesses += 1
        lines.append(
            f"%slot{self.accesses} = getelementptr i8, ptr %slots, i64 {self.offsets[name]}"
        )
        return f"ptr %slot{self.accesses}, align 4"

    def _store(self, name: str, lines: list[str]) -> None:
        slot = self._slot(name, lines)
        lines.append(f"store volatile {self.types[name]} {name}, {slot}")

    def _load(self, name: str, lines: list[str], alias: str | None = None) -> str:
        slot = self._slot(name, lines)
        alias = alias or f"%copy{self.accesses}"
        lines.append(f"{alias} = load volatile {self.types[name]}, {slot}")
        return alias

    def _block(self, block: ir.Block, number: int, entry: list[str]) -> list[str]:
        """A piece loads a value just before it is needed, or at its `entry` for a phi."""
        lines = [f"{block.get_reference()[1:]}:"]
        unstored: list[str] = []
        copies: dict[str, str] = {}

        def local(match: re.Match[str]) -> str:
            name = match[0]
            if self.home.get(name, number) == number:
                return name
            if name not in copies:
                copies[name] = self._load(name, entry if is_phi else lines)
            return copies[name]

        for instruction in block.instructions:
            is_phi = isinstance(instruction, ir.PhiInstr)
            while unstored and not is_phi:
                self._store(unstored.pop(), lines)
            text = str(instruction)
            lines.append(text if number == _MAIN else _VALUE.sub(local, text))
            if instruction.get_reference() in self.users:
                unstored.append(instruction.get_reference())
        return lines

    def _call(self, number: int) -> list[str]:
        piece, blocks = self.function.pieces[number], self.function.blocks
        lines = [f"{blocks[piece.start].get_reference()[1:]}:"]
        lines.append(f"call void @piece{number}(ptr %slots)")
        for name in self.made_in[number]:
            if _MAIN in self.users[name]:
                self._load(name, lines, name)
        return [*lines, f"br label {blocks[piece.stop].get_reference()}"]

    def module(self, number: int) -> str:
        function, blocks = self.function, self.function.blocks
        others = (other for other in function.module.functions if other is not function)
        lines = [str(other) for other in others if other.is_declaration or number == _MAIN]
        lines += map(str, function.module.metadata)
        entry: list[str] = []
        body: list[str] = []
        if number == _MAIN:
            values = function.module.global_values
            lines += [str(value) for value in values if isinstance(value, ir.GlobalVariable)]
            lines += [f"declare void @piece{k}(ptr)" for k in range(len(function.pieces))]
            head = f"{function.get_reference()}({', '.join(map(str, function.args))})"
            entry.append(f"%slots = alloca [{self.bytes} x i8], align {_ALIGNMENT}")
            for argument in function.args:
                if argument.get_reference() in self.users:
                    self._store(argument.get_reference(), entry)
            for position, block in enumerate(blocks):
                if position not in self.owner:
                    body += self._block(block, _MAIN, entry)
                elif position == function.pieces[self.owner[position]].start:
                    body += self._call(self.owner[position])
        else:
            head, piece = f"@piece{number}(ptr noalias %slots)", function.pieces[number]
            for position in piece:
                body += self._block(blocks[position], number, entry)
            body += [f"{blocks[piece.stop].get_reference()[1:]}:", "ret void"]
        return "\n".join(
            [*lines, f"define void {head} nounwind {{", body[0], *entry, *body[1:], "}"]
        )
