"""The few calls into libaravis that Swath needs. ctypes spares users a build of PyGObject."""

import ctypes
from ctypes import c_char_p, c_int, c_size_t, c_uint, c_uint64, c_ulong, c_void_p
from typing import Any

from ...formats.errors import SwathError

_NAMES = ("libaravis-0.8.so.0", "libaravis-0.8.0.dylib")
_P = c_void_p
_G_TYPE_INT = 6 << 2
SIGNAL = ctypes.CFUNCTYPE(None, _P, _P)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "arv_get_n_interfaces": (c_uint,),
    "arv_get_interface_id": (c_char_p, c_uint),
    "arv_enable_interface": (None, c_char_p),
    "arv_disable_interface": (None, c_char_p),
    "arv_camera_new": (_P, c_char_p, _P),
    "arv_camera_get_device": (_P, _P),
    "arv_camera_get_region": (None, _P, _P, _P, _P, _P, _P),
    "arv_camera_get_pixel_format": (c_uint, _P, _P),
    "arv_camera_get_payload": (c_uint, _P, _P),
    "arv_camera_set_acquisition_mode": (None, _P, c_int, _P),
    "arv_camera_create_stream": (_P, _P, _P, _P, _P),
    "arv_camera_start_acquisition": (None, _P, _P),
    "arv_camera_stop_acquisition": (None, _P, _P),
    "arv_device_set_features_from_string": (c_int, _P, c_char_p, _P),
    "arv_stream_push_buffer": (None, _P, _P),
    "arv_stream_timeout_pop_buffer": (_P, _P, c_uint64),
    "arv_buffer_new_allocate": (_P, c_size_t),
    "arv_buffer_get_status": (c_int, _P),
    "arv_buffer_get_data": (_P, _P, _P),
    "arv_buffer_get_frame_id": (c_uint64, _P),
    "arv_buffer_get_timestamp": (c_uint64, _P),
    "arv_buffer_get_system_timestamp": (c_uint64, _P),
    "arv_buffer_get_image_padding": (None, _P, _P, _P),
    "arv_buffer_get_image_width": (c_int, _P),
    "arv_buffer_get_image_height": (c_int, _P),
    "arv_buffer_get_image_pixel_format": (c_uint, _P),
    "arv_camera_is_gv_device": (c_int, _P),
    "arv_camera_gv_set_packet_size": (None, _P, c_int, _P),
    "arv_stream_get_n_infos": (c_uint, _P),
    "arv_stream_get_info_name": (c_char_p, _P, c_uint),
    "arv_stream_get_info_uint64": (c_uint64, _P, c_uint),
    "g_signal_connect_data": (c_ulong, _P, c_char_p, SIGNAL, _P, _P, c_int),
    "g_value_init": (_P, _P, c_size_t),
    "g_value_set_int": (None, _P, c_int),
    "g_object_set_property": (None, _P, c_char_p, _P),
    "g_object_unref": (None, _P),
    "g_error_free": (None, _P),
}
# Aravis 0.8.20, which Ubuntu 22.04 and JetPack 6 have, lacks this one.
_GET_PADDING = "arv_buffer_get_image_padding"


class _GError(ctypes.Structure):
    _fields_ = (("domain", c_uint), ("code", c_int), ("message", c_char_p))


def load_aravis(subject: object = "aravis") -> ctypes.CDLL:
    """Load libaravis, which touches no device and no network."""
    fix = "Install Aravis 0.8.20 or a later 0.8: sudo apt install libaravis-0.8-0"
    failures = []
    for name in _NAMES:
        try:
            library = ctypes.CDLL(name)
            for function, (result, *arguments) in _SIGNATURES.items():
                if function == _GET_PADDING and not reports_padding(library):
                    continue
                getattr(library, function).restype = result
                getattr(library, function).argtypes = arguments
        except (OSError, AttributeError) as error:
            failures.append(error)
        else:
            return library
    raise SwathError(subject, f"needs Aravis, which did not load ({failures[0]})", fix)


def reports_padding(library: ctypes.CDLL) -> bool:
    """Tell whether this Aravis can say how many bytes follow each row of a frame."""
    return hasattr(library, _GET_PADDING)


def use_only_fake(library: ctypes.CDLL) -> None:
    """Disable real interfaces for the rest of the process, so nothing is sought or broadcast."""
    for index in range(library.arv_get_n_interfaces()):
        library.arv_disable_interface(library.arv_get_interface_id(index))
    library.arv_enable_interface(b"Fake")


def set_property(library: ctypes.CDLL, instance: int, name: str, number: int) -> None:
    """Set an integer property. GObject converts it to the property's type, enum or unsigned."""
    value = (c_uint64 * 3)()  # a GValue
    library.g_value_init(value, _G_TYPE_INT)
    library.g_value_set_int(value, number)
    library.g_object_set_property(instance, name.encode(), value)


def checked(library: ctypes.CDLL, subject: str, fix: str, function: str, *arguments: Any) -> Any:
    """Call a function whose last argument is a GError."""
    error = ctypes.POINTER(_GError)()
    result = getattr(library, function)(*arguments, ctypes.byref(error))
    if error:
        cause = error.contents.message.decode(errors="replace")
        library.g_error_free(error)
        raise SwathError(subject, cause, fix)
    return result
