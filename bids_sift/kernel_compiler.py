"""Compiling the kernels that make no arrays with less of numba's work, which shortens an installation's first run.

numba optimises every function three times, partly to prune its counting of references. It makes machine code and an
entry for Python, and then does it all again inside each caller. Here no references are counted, a kernel that another
calls is only translated, and the outermost is optimised once.

This rests on numba's private modules. If they change, kernels are compiled in the usual way.
"""

import functools
from collections.abc import Callable
from types import BuiltinFunctionType
from typing import Any, ClassVar

from llvmlite import binding
from numba.core import codegen, compiler, registry, types


class _Outer(codegen.JITCodeLibrary):
    """The code of a kernel that Python calls, with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)  # numba 0.61 and earlier have no builder
        passes.run(self._final_module, *builder)


class _Inner(_Outer):
    """Code that only ever runs as a part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # makes the copy that callers get
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = binding.Linkage.available_externally  # of which no machine code is made
        super()._finalize_specific()


class _Typing:
    """numba's typing context, which would work out the same few operators for every use and in every round."""

    _known: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, BuiltinFunctionType | types.Function):
            return self._context.resolve_function_type(function, args, keywords)
        if (key := (function, *args)) not in self._known:
            self._known[key] = self._context.resolve_function_type(function, args, keywords)
        return self._known[key]


class _Pipeline(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        given = dict(self.state)
        try:
            kind = _Inner if self.state.flags.no_cpython_wrapper else _Outer
            self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            self.state.typingctx = _Typing(self.state.typingctx)
            return super().compile_extra(function)
        except (AttributeError, TypeError):
            self.state.clear()
            self.state.update(given)
            return super().compile_extra(function)


class BareKernel(registry.CPUDispatcher):
    """What ``numba.njit`` makes of a function with these options."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options | {"nopython": True, "_nrt": False}, pipeline_class=_Pipeline)

    @functools.cached_property
    def _inner(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return registry.CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=_Pipeline)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel calls in this one's place."""
        return self._inner._numba_type_
