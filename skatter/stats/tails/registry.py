"""Every calibration by name."""

from skatter.stats.tails.calibration import Calibration
from skatter.stats.tails.carriers.calibration import Carriers
from skatter.stats.tails.published.saddlepoint import Saddlepoint
from skatter.stats.tails.published.small_sample import SmallSample

CALIBRATIONS: dict[str, type[Calibration]] = {
    calibration.name: calibration for calibration in (Calibration, Carriers, SmallSample, Saddlepoint)
}
