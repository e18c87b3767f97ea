"""Says why `auto` flies on the CPU of a machine that has a GPU."""

from collections.abc import Iterable, Mapping

from ....cpp_ext.gpu import device
from ....formats.errors import SwathError
from ....formats.model.folder import Model
from ...backends import Choice


def why_gpu_is_unusable(
    model: Model, passed: Iterable[Choice], faults: Mapping[Choice, SwathError]
) -> str | None:
    """Return the cause and the fix, or None if there is no GPU or it works and is only slower.

    `passed` are the choices that passed their check, and `faults` those that failed it.
    """
    found = device.find_gpu()
    if not device.is_expected(found) or any(choice.traits.on_gpu for choice in passed):
        return None
    on_gpu = [fault for choice, fault in faults.items() if choice.traits.on_gpu]
    if isinstance(found, str):
        reason = f"{found}. {device.fix_for(found)}"
    elif on_gpu:
        reason = str(on_gpu[0])
    else:
        reason = (
            f"{model.folder} holds no graph for TensorRT in this mode and precision. "
            "Choose another --mode or --precision, or export it again and read its warnings."
        )
    return f"The GPU cannot be used, so the CPU does the work: {reason}"
