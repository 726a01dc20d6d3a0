"""Android's fixed user and group numbers, which share one name space."""

import re

from vold_py.errors import UsageError
from vold_py.fstab.words import c_integer, did_you_mean

_RUNS = {
    0: "root daemon bin",
    1000: "system radio bluetooth graphics input audio camera log compass mount wifi adb install "
    "media dhcp sdcard_rw vpn keystore usb drm mdnsr gps",
    1023: "media_rw mtp",
    1026: "drmrpc nfc sdcard_r clat loop_radio mediadrm package_info sdcard_pics sdcard_av "
    "sdcard_all logd shared_relro dbus tlsdate mediaex audioserver metrics_coll metricsd webserv "
    "debuggerd mediacodec cameraserver firewall trunks nvram dns dns_tether webview_zygote "
    "vehicle_network media_audio media_video media_image tombstoned media_obb ese ota_update "
    "automotive_evs lowpan hsm reserved_disk statsd incidentd secure_element lmkd llkd iorapd "
    "gpu_service network_stack gsid fsverity_cert credstore external_storage ext_data_rw "
    "ext_obb_rw context_hub",
    2000: "shell cache diag",
    3001: "net_bt_admin net_bt inet net_raw net_admin net_bw_stats net_bw_acct net_bt_stack "
    "readproc wakelock uhid readtracefs",
    9997: "everybody misc nobody",
}
ANDROID_IDS = {
    name: first + index
    for first, names in _RUNS.items()
    for index, name in enumerate(names.split())
}


def android_id(name: str) -> int:
    """A name, `oem_N` or a number. The host's own accounts are never consulted."""
    if name in ANDROID_IDS:
        return ANDROID_IDS[name]
    try:
        number = c_integer(re.sub("^oem_", "", name))
    except ValueError:
        number = -1
    if not 0 <= number < 2**32 - 1:
        raise UsageError(f"{name!r} is no Android user or group{did_you_mean(name, ANDROID_IDS)}")
    return number
