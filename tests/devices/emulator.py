"""A second torch device that computes on the CPU and refuses what CUDA refuses.

Its tensors are ordinary tensors, so autograd, `Module.to`, `is_cpu` and `numpy` treat them as they treat CUDA's. Each
one shares its memory with a CPU tensor, on which the operators run. It shows nothing about speed, or a GPU's rounding.

Installing it changes torch for the rest of the process, and needs torch 2.9 or later.
"""

import functools

import torch

aten = torch.ops.aten
_NAME = "emulated"
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_TAKE_A_CPU_SCALAR = {aten.fill_, aten.masked_fill_, aten.index_fill_, aten.index_put_, aten._index_put_impl_}
_TAKE_CPU_INDICES = {aten.index, aten.index_put_, aten._index_put_impl_}
_TAKE_NO_INTEGERS = {aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.addmv, aten.dot}
_libraries = []  # torch drops the kernels of a library that is collected


@functools.cache
def install():
    """Return the device."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(_NAME)
    torch.autograd.set_multithreading_enabled(False)  # a Python backend has no streams for autograd's threads
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    for name in torch._C._dispatch_get_registrations_for_dispatch_key("CPU"):
        packet, _, overload = name.removeprefix("aten::").partition(".")
        if name.startswith("aten::"):
            operator = getattr(getattr(aten, packet), overload or "default")
            library.impl(operator, functools.partial(_run, operator), "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    # A Python backend has no allocator, which copying and loading a storage would call.
    clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda self: _moved(self.memory.clone()) if self.device.type == _NAME else clone(self)
    torch.serialization.register_package(0, lambda _: None, lambda cpu, tag: _moved(cpu) if _NAME in tag else None)
    return torch.device(_NAME, 0)


def _run(operator, *args, **kwargs):
    if operator.is_view or operator.overloadpacket is aten.set_:  # these touch no data
        return operator.redispatch(_CPU_KERNEL, *args, **kwargs)
    _check(operator, args, kwargs)
    originals = {}

    def on_cpu(tensor):
        twin = _cpu_twin(tensor)
        originals[id(twin)] = tensor, twin, twin.data_ptr()
        return twin

    def on_device(twin):
        if id(twin) not in originals:
            twin = torch.zeros(twin.shape, dtype=twin.dtype) if twin._is_zerotensor() else twin  # which has no memory
            return _point(torch._C._acc.create_empty_tensor((), twin.dtype), twin)
        tensor, _, address = originals[id(twin)]  # it was written in place, and may have been resized
        same = (address, tensor.shape, tensor.stride()) == (twin.data_ptr(), twin.shape, twin.stride())
        return tensor if same else _point(tensor, twin)

    args, kwargs = _mapped(on_cpu, args), {name: _mapped(on_cpu, value) for name, value in kwargs.items()}
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    if operator._overloadname == "Tensor" and isinstance(args[-1], int | float):
        operator = operator.overloadpacket  # a number that torch had wrapped as a tensor arrives unwrapped
    return _mapped(on_device, operator(*args, **kwargs))


def _mapped(function, value):
    """Apply a function to each tensor in an argument or a result. torch's pytrees would take most of the time."""
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _check(operator, args, kwargs):
    packet, writes = operator.overloadpacket, _writes(operator)
    for name, argument in (*zip(writes, args, strict=False), *kwargs.items()):
        for value in argument if isinstance(argument, (list, tuple)) else [argument]:
            if isinstance(value, torch.Generator):
                raise RuntimeError(f"{operator} was given a CPU generator for a tensor on the device.")
            if not (isinstance(value, torch.Tensor) and value.is_cpu):
                continue
            scalar = value.ndim == 0 and (_is_pointwise(packet) or packet in _TAKE_A_CPU_SCALAR)
            if writes[name] or not (scalar or (name == "indices" and packet in _TAKE_CPU_INDICES)):
                raise RuntimeError(f"Expected all tensors on one device, but `{name}` of {operator} is on the CPU.")
    if packet in _TAKE_NO_INTEGERS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"CUDA has no {operator} for {args[0].dtype}.")


@functools.cache
def _writes(operator):
    """Return whether an operator writes to each of its arguments, by name and in their order."""
    return {each.name: each.alias_info is not None and each.alias_info.is_write for each in operator._schema.arguments}


@functools.cache
def _is_pointwise(packet):
    packet = getattr(aten, packet.__name__.removesuffix("_"), packet)
    return any(torch.Tag.pointwise in getattr(packet, overload).tags for overload in packet.overloads())


def _copy(source, target, non_blocking=False):
    _cpu_twin(target).copy_(_cpu_twin(source))
    return target


def _cpu_twin(tensor):
    if tensor.is_cpu:
        return tensor
    twin = torch.empty(0, dtype=tensor.dtype, device="cpu")
    twin.set_(tensor.untyped_storage().memory, tensor.storage_offset(), tensor.shape, tensor.stride())
    return twin.conj() if tensor.is_conj() else twin


def _point(tensor, twin):
    """Give a tensor on the device the memory and the layout of one on the CPU."""
    layout = _moved(twin.untyped_storage()), twin.storage_offset(), twin.shape, twin.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, *layout)


def _moved(memory):
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), torch.device(_NAME, 0), memory.nbytes())
    storage.memory = memory
    return storage
