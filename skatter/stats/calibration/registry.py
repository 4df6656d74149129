"""Every calibration by name."""

from skatter.stats.calibration.calibration import Calibration
from skatter.stats.calibration.carriers import Carriers
from skatter.stats.calibration.saddlepoint import Saddlepoint
from skatter.stats.calibration.small_sample import SmallSample

CALIBRATIONS: dict[str, type[Calibration]] = {
    calibration.name: calibration for calibration in (Calibration, Carriers, SmallSample, Saddlepoint)
}
