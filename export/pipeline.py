"""The one way from a task to the graphs of a MODEL, target by target."""

from ..formats.model.folder import Model
from .steps.light import store_light
from .steps.task import Task
from .targets import cpu, tensorrt


def add_graphs(task: Task) -> Model:
    """Write all of the MODEL but its manifest. The native plans come with the CPU's INT8."""
    task.add_fp32()
    if task.request.checked:
        task.learn_light()
    if task.precision == "int8":
        task.calibrate()
        cpu.add_int8(task)
    task.add_streamed()
    if task.request.checked:
        tensorrt.add_graphs(task)
    store_light(task.build, has_int8=task.precision == "int8")
    task.finish()
    return task.build.model
