"""Says why `auto` flies on the CPU of a machine that has a GPU."""

from collections.abc import Mapping, Sequence

from ...cpp_ext.gpu import device
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ..backends import Choice


def why_gpu_is_unusable(
    model: Model, held: Sequence[Choice], faults: Mapping[Choice, SwathError]
) -> str | None:
    """The cause and the fix. None if there is no GPU, or if it works and is only slower.

    `held` are all the choices that the MODEL offered, and `faults` those that failed their check.
    """
    found = device.find_gpu()
    if not device.is_expected(found):
        return None
    on_gpu = [choice for choice in held if choice.traits.on_gpu]
    if isinstance(found, str):
        reason = f"{found}. {device.fix_for(found)}"
    elif not on_gpu:
        reason = (
            f"{model.folder} holds no graph for TensorRT in this mode and precision. "
            "Choose another --mode or --precision, or export it again and read its warnings."
        )
    elif all(choice in faults for choice in on_gpu):
        reason = str(faults[on_gpu[0]])
    else:
        return None
    return f"The GPU cannot be used, so the CPU does the work: {reason}"
