"""Who pays for a bucket whose requester must. The user says so to the command, in fsspec's settings."""

from collections.abc import Mapping

SAME_STORE = {"gcs": "gs", "s3a": "s3"}
# By kind of address, the command's `requester_pays`: True, or a Google project's ID. Only workers fill it.
_agreed: Mapping[str, object] = {}


def agreed_payers() -> dict[str, object]:
    """This process's agreements to pay. They are not credentials, so they may be sent to workers."""
    from fsspec.config import conf

    return {
        SAME_STORE.get(scheme, scheme): settings["requester_pays"]
        for scheme, settings in conf.items()
        if "requester_pays" in settings
    }


def adopt_payers(payers: Mapping[str, object]) -> None:
    """On a worker, pay as the command agreed. This replaces any earlier command's agreements."""
    global _agreed
    _agreed = payers


def paying_options(scheme: str) -> dict[str, object]:
    """The options that make s3fs or gcsfs keep the command's agreement."""
    store = SAME_STORE.get(scheme, scheme)
    return {"requester_pays": _agreed[store]} if store in _agreed else {}
