import logging
import threading

import pytest

from skatter import InputError
from skatter.engine.background import in_background
from skatter.engine.run_log import keeping_log

logger = logging.getLogger("skatter.test")


def test_a_spare_cores_messages_and_error_keep_their_place(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    spoken = threading.Event()

    def work():
        logger.info("second")
        spoken.set()
        raise InputError("third")

    with keeping_log(None) as notes, in_background(work, start=True) as result:
        assert spoken.wait(30)
        logger.info("first")
        with pytest.raises(InputError, match="third"):
            result()
    assert [message for _, message in notes.lasting([])] == ["first", "second"]
