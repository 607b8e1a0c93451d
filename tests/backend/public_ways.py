"""For each use of a private part that serves speed or memory, a patch that does without it.

The tests check that the answers stay the same, and ``weigh.py`` measures what each part gains.
"""

import weakref
from functools import partial

import firedrake as fd
import numpy as np

from fnlsolve.backend import assembly
from fnlsolve.mesh import points, spaces
from fnlsolve.symbolic.arrays import optimiser


def interpolation(patch):
    """Interpolate by ``Interpolator.assemble``."""
    patch.setattr(assembly, "_prepared", lambda each, target: partial(each.assemble, tensor=target))


def assembler(patch):
    """Assemble by ``firedrake.assemble``, into the same tensor each time."""

    def assemble(self):
        options = self._options | {"is_base_form_preprocessed": True}
        self._tensor = fd.assemble(self.form, tensor=self._tensor, **options)
        return self._tensor

    patch.setattr(assembly.Assembly, "_assemble", assemble)


def kernel_calls(patch):
    """Let PyOP2 run the prepared loops."""
    patch.setattr(assembly, "_needs_only_kernels", lambda comm: False)


def locators(patch):
    """Let each mesh generate its own code to locate points."""
    patch.setattr(points, "share_locators", lambda mesh: None)


def compiler(patch):
    """Search for controls with NumPy, at the points that are not yet over."""

    def repeat(program, state, inputs, passes):
        rows = [np.broadcast_to(value, state.shape[1]) for value in inputs]
        active = np.arange(state.shape[1])
        for _ in range(passes):
            with np.errstate(all="ignore"):
                results = program([row[active] for row in (*state, *rows)])
            for row, result in zip(state, results, strict=True):
                row[active] = result
            active = active[state[0, active] == 0]
            if not len(active):
                break

    patch.setattr(optimiser, "repeat_natively", repeat)


def buffers(patch):
    """Copy arrays into an Input and out of it."""

    def hold(self, values):
        if values.flags.writeable or values is not self._held():
            target = self.function.dat.data_wo
            target[:] = values.reshape(target.shape)
            self._held = weakref.ref(values)

    def written_by(self, write):
        write()
        values = assembly.frozen(self.function.dat.data_ro.copy())
        self._held = weakref.ref(values)
        return values

    patch.setattr(assembly.Input, "hold", hold)
    patch.setattr(assembly.Input, "written_by", written_by)
    patch.setattr(assembly.Input, "release", lambda self: None)


def layouts(patch):
    """Let PyOP2 make its own layout vectors."""
    patch.setattr(spaces, "with_untouched_layout", lambda space: space)


PUBLIC_WAYS = {
    way.__name__: way
    for way in (interpolation, assembler, kernel_calls, locators, compiler, buffers, layouts)
}
