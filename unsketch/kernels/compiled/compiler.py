"""Vector code for this processor, written in Python and compiled by LLVM when first used.

A kernel is a function that is run once, on `Value`s that record what is done with them. So a
Python loop in it is unrolled, a Python number is a constant, and only `Code.loop` and `Code.when`
are left for run time. Vectors have 16 lanes on every processor: LLVM splits them as needed.

Compiling takes a fraction of a second and writes nothing to disk. The compiled function releases
the GIL. It checks no bounds, so its caller must.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeAlias

from llvmlite import binding, ir

from unsketch.compute.arrays import Array

LANES = 16
FLOAT, INT = ir.FloatType(), ir.IntType(32)
_ADDRESS = ir.IntType(64)
_LOOSE = ("contract", "nsz")
"""A product and a sum may be fused, but nothing is reordered: every run gives the same bits."""

Number: TypeAlias = "Value | float"


@cache
def _machine_features() -> str:
    return str(binding.get_host_cpu_features().flatten())


def accumulators() -> int:
    """How many vectors a loop can keep in registers, with room left for its operands."""
    return 24 if "+avx512f" in _machine_features() else 6


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _arithmetic(of_floats: str, of_ints: str, *, swapped: bool = False) -> Callable[..., "Value"]:
    def operation(self: "Value", other: Number) -> "Value":
        left, right = self.code.alike(self, other)[:: -1 if swapped else 1]
        if _element(left.type) == FLOAT:
            return Value(self.code, getattr(self.code.ir, of_floats)(left, right, flags=_LOOSE))
        return Value(self.code, getattr(self.code.ir, of_ints)(left, right))

    return operation


def _comparison(symbol: str) -> Callable[..., "Value"]:
    def operation(self: "Value", other: Number) -> "Value":
        left, right = self.code.alike(self, other)
        builder = self.code.ir
        compare = builder.fcmp_ordered if _element(left.type) == FLOAT else builder.icmp_signed
        return Value(self.code, compare(symbol, left, right))

    return operation


class Value:
    """A float32, an int32, a truth value, or a vector of them. A scalar meets a vector by lanes."""

    def __init__(self, code: "Code", raw: Any) -> None:
        self.code, self.raw = code, raw

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    __floordiv__, __mod__ = _arithmetic("", "udiv"), _arithmetic("", "urem")
    """Of whole numbers that are not negative."""
    __and__, __or__, __rshift__ = (_arithmetic("", name) for name in ("and_", "or_", "ashr"))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def choose(self, if_true: Number, if_false: Number) -> "Value":
        return Value(self.code, self.code.ir.select(self.raw, *self.code.alike(if_true, if_false)))

    def at_most(self, limit: Number) -> "Value":
        return (self < limit).choose(self, limit)

    def at_least(self, limit: Number) -> "Value":
        return (self > limit).choose(self, limit)

    def _shaped(self, element: Any) -> Any:
        kind = self.raw.type
        return ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element

    def bits_as(self, element: Any) -> "Value":
        return Value(self.code, self.code.ir.bitcast(self.raw, self._shaped(element)))

    def to_float(self) -> "Value":
        return Value(self.code, self.code.ir.sitofp(self.raw, self._shaped(FLOAT)))

    def to_int(self) -> "Value":
        """Towards zero. Truth becomes 1."""
        convert = self.code.ir.fptosi if _element(self.raw.type) == FLOAT else self.code.ir.zext
        return Value(self.code, convert(self.raw, self._shaped(INT)))

    def lane(self, number: "Value | int") -> "Value":
        index = number.raw if isinstance(number, Value) else INT(number)
        return Value(self.code, self.code.ir.extract_element(self.raw, index))

    def lanes(self, numbers: Sequence[int]) -> "Value":
        picks = ir.VectorType(INT, len(numbers))(list(numbers))
        return Value(self.code, self.code.ir.shuffle_vector(self.raw, self.raw, picks))

    def folded(self, combine: Callable[["Value", "Value"], "Value"] = __add__) -> "Value":
        """All lanes as one scalar, by halves."""
        vector, width = self, self.raw.type.count
        while width := width // 2:
            vector = combine(vector.lanes(range(width)), vector.lanes(range(width, 2 * width)))
        return vector.lane(0)

    def as_bit_set(self) -> "Value":
        """Truth values as an int32, the first lane lowest."""
        packed = self.code.ir.bitcast(self.raw, ir.IntType(self.raw.type.count))
        return Value(self.code, self.code.ir.zext(packed, INT))

    def lowest_bit(self) -> "Value":
        return Value(self.code, self.code.ir.cttz(self.raw, ir.IntType(1)(1)))


class Memory:
    """A flat array. `memory + offset` is the part of it from there on."""

    def __init__(self, code: "Code", pointer: Any, element: Any) -> None:
        self._code, self._pointer, self._element = code, pointer, element

    def __add__(self, offset: "Value | int") -> "Memory":
        builder = self._code.ir
        wide = builder.sext(offset.raw, _ADDRESS) if isinstance(offset, Value) else _ADDRESS(offset)
        return Memory(self._code, builder.gep(self._pointer, [wide], inbounds=True), self._element)

    def __getitem__(self, index: "Value | int") -> Value:
        return Value(self._code, self._code.ir.load((self + index)._pointer))

    def __setitem__(self, index: "Value | int", value: Number) -> None:
        """A vector fills the entries from `index` on."""
        raw = value.raw if isinstance(value, Value) else self._element(value)
        self._code.ir.store(raw, (self + index)._typed(raw.type), align=4)

    def vector(self, index: "Value | int", width: int = LANES) -> Value:
        pointer = (self + index)._typed(ir.VectorType(self._element, width))
        return Value(self._code, self._code.ir.load(pointer, align=4))

    def _typed(self, kind: Any) -> Any:
        return self._code.ir.bitcast(self._pointer, kind.as_pointer())


class Variable:
    """A value that a loop changes. It is kept in a register."""

    def __init__(self, first: Value) -> None:
        self._code = first.code
        with self._code.ir.goto_entry_block():
            self._slot = self._code.ir.alloca(first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(self._code, self._code.ir.load(self._slot))

    @value.setter
    def value(self, new: Value) -> None:
        self._code.ir.store(new.raw, self._slot)


class Code:
    """The function that is being written."""

    def __init__(self, builder: Any) -> None:
        self.ir = builder

    def constant(self, numbers: float | Sequence[float]) -> Value:
        """Python's ints become int32, and its floats float32."""
        first = numbers[0] if isinstance(numbers, Sequence) else numbers
        element = INT if isinstance(first, int) else FLOAT
        if isinstance(numbers, Sequence):
            return Value(self, ir.VectorType(element, len(numbers))(list(numbers)))
        return Value(self, element(numbers))

    def zeros(self) -> Value:
        return self.constant([0.0] * LANES)

    def stacked(self, scalars: Sequence[Value]) -> Value:
        vector = ir.VectorType(scalars[0].raw.type, len(scalars))(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.ir.insert_element(vector, scalar.raw, INT(lane))
        return Value(self, vector)

    def alike(self, *operands: Number) -> list[Any]:
        """The operands in one type: that of the widest."""
        kinds = [operand.raw.type for operand in operands if isinstance(operand, Value)]
        kind = max(kinds, key=lambda kind: getattr(kind, "count", 0))
        raws = [o.raw if isinstance(o, Value) else _element(kind)(o) for o in operands]
        return [raw if raw.type == kind else self._spread(raw, kind) for raw in raws]

    def _spread(self, scalar: Any, kind: Any) -> Any:
        first = Value(self, self.ir.insert_element(kind(ir.Undefined), scalar, INT(0)))
        return first.lanes([0] * kind.count).raw

    def scratch(self, size: int, element: Any = FLOAT) -> Memory:
        """On the thread's stack, and not cleared."""
        with self.ir.goto_entry_block():
            pointer = self.ir.alloca(element, size)
        pointer.align = 4 * LANES
        return Memory(self, pointer, element)

    @contextmanager
    def during(self, condition: Callable[[], Value]) -> Iterator[None]:
        test, body, after = (self.ir.append_basic_block() for _ in range(3))
        self.ir.branch(test)
        self.ir.position_at_end(test)
        self.ir.cbranch(condition().raw, body, after)
        self.ir.position_at_end(body)
        yield
        self.ir.branch(test)
        self.ir.position_at_end(after)

    @contextmanager
    def loop(self, stop: "Value | int", step: int = 1, start: "Value | int" = 0) -> Iterator[Value]:
        counter = Variable(start if isinstance(start, Value) else self.constant(start))
        with self.during(lambda: counter.value < stop):
            yield counter.value
            counter.value += step

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.ir.if_then(condition.raw):
            yield


_PARAMETERS: dict[str, tuple[Any, Any]] = {
    "F": (FLOAT.as_pointer(), ctypes.c_void_p),
    "I": (INT.as_pointer(), ctypes.c_void_p),
    "f": (FLOAT, ctypes.c_float),
    "i": (INT, ctypes.c_int32),
}


_COMPILING = threading.Lock()


def compiled(kernel: Callable[..., None], signature: str, *constants: int) -> Callable[..., None]:
    """`kernel` is given the `constants`, a `Code`, and a parameter per letter of `signature`.

    That is f or i for a scalar, and capitals for arrays. Each is compiled once per process.
    """
    with _COMPILING:
        return _compiled(kernel, signature, constants)


@cache
def _compiled(
    kernel: Callable[..., None], signature: str, constants: tuple[int, ...]
) -> Callable[..., None]:
    kinds, c_types = zip(*(_PARAMETERS[letter] for letter in signature), strict=True)
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), "kernel")
    entry, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(entry).branch(body)
    code = Code(ir.IRBuilder(body))
    kernel(
        *constants,
        code,
        *(
            Memory(code, raw, raw.type.pointee) if letter.isupper() else Value(code, raw)
            for letter, raw in zip(signature, function.args, strict=True)
        ),
    )
    code.ir.ret_void()
    engine = _machine_code(str(module))
    native = ctypes.CFUNCTYPE(None, *c_types)(engine.get_function_address("kernel"))

    def call(*arguments: Any, _owner_of_the_code: Any = engine) -> None:
        pairs = zip(signature, arguments, strict=True)
        native(*[_address(value, letter) if letter.isupper() else value for letter, value in pairs])

    return call


def _address(array: Array, letter: str) -> int:
    if array.dtype.char != letter.lower() or not array.flags.c_contiguous:
        raise TypeError("A kernel takes float32 and int32 arrays in C order.")
    return array.ctypes.data


def _machine_code(text: str) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(
        binding.get_host_cpu_name(), _machine_features(), opt=2, jit=True
    )
    module = binding.parse_assembly(text)
    module.verify()
    # The loops are unrolled and vectorised as written, so only the cheapest clean-ups are wanted.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
