"""Passing a named tuple between kernels by its address.

Numba passes a tuple as all its parts, and an array as seven or more numbers. A sweep's workspace
would then be hundreds of arguments, which are slow to compile and slow to pass.
"""

import functools
import hashlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)


def by_reference[T: type](named_tuple: T) -> T:
    """Have kernels take this named tuple by its address.

    They can read its fields and unpack it by assignment, but cannot return it or spread it with
    ``*``. One that a kernel builds is an ordinary tuple, for which its callees are compiled again.
    """
    typeof_impl.register(named_tuple, _type_of)
    return named_tuple


class _Reference(types.NamedTuple):
    name: str

    def __init__(self, members: Any, named_tuple: type) -> None:
        super().__init__(members, named_tuple)
        # Numba writes this name into every call, and would spell out all the members.
        digest = hashlib.sha256(f"{named_tuple.__module__}.{self.name}".encode()).hexdigest()
        self.name = f"{named_tuple.__name__}_{digest[:16]}"


def _type_of(value: Any, context: Any) -> Any:
    members = [typeof_impl(member, context) for member in value]
    return None if None in members else _Reference(members, type(value))


@register_model(_Reference)
class _Model(models.PrimitiveModel):
    """The address of a block of memory, in which the blocks of any inner tuples lie whole."""

    def __init__(self, manager: Any, kind: Any) -> None:
        def stored(member: Any) -> Any:
            value = manager.lookup(member).get_value_type()
            return value.pointee if isinstance(member, _Reference) else value

        block = ir.LiteralStructType([stored(member) for member in kind])
        super().__init__(manager, kind, block.as_pointer())
        self._bytes = cpu_target.target_context.get_abi_sizeof(block)

    def from_argument(self, builder: Any, value: Any) -> Any:
        # With these promises LLVM reads a field before a loop, even if the loop might not need it.
        value.attributes.add("noalias")
        value.attributes.dereferenceable, value.attributes.align = self._bytes, 8
        return value


def _read(builder: Any, kind: Any, block: Any, position: int) -> Any:
    address = cgutils.gep_inbounds(builder, block, 0, position)
    return address if isinstance(kind[position], _Reference) else builder.load(address)


@lower_getattr_generic(_Reference)
def _read_by_name(context: Any, builder: Any, kind: Any, block: Any, name: str) -> Any:
    return _read(builder, kind, block, kind.fields.index(name))


@lower_builtin("static_getitem", _Reference, types.IntegerLiteral)
def _read_by_position(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (block, position) = signature.args[0], values
    return _read(builder, kind, block, position % len(kind))


@unbox(_Reference)
def _from_python(kind: Any, given: Any, unboxing: Any) -> Any:
    """Copy a tuple to the stack, where it lasts until the kernel that Python called returns."""
    builder, members = unboxing.builder, []

    def fill(kind: Any, given: Any, block: Any) -> None:
        for position, member in enumerate(kind):
            item = unboxing.pyapi.tuple_getitem(given, position)
            address = cgutils.gep_inbounds(builder, block, 0, position)
            if isinstance(member, _Reference):
                fill(member, item, address)
            else:
                members.append(unboxing.unbox(member, item))
                builder.store(members[-1].value, address)

    def release() -> None:
        for member in members:
            if member.cleanup:
                member.cleanup()

    block = builder.alloca(unboxing.context.get_value_type(kind).pointee)
    fill(kind, given, block)
    has_failed = functools.reduce(builder.or_, (member.is_error for member in members))
    return NativeValue(block, has_failed, release)


#: What is compiled into every kernel that takes a reference, and so names its cached code.
CODE = _Model, _read_by_name, _read_by_position, _from_python
