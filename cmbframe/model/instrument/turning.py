"""A time stream's pointing in another frame."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.errors import InputError
from cmbframe.interfaces import Motion, Pointing, Scan, Schedule
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.timestream import TimestreamChannel
from cmbframe.sphere.frames import Turn, turn_between, turned


class TurnedScan(Scan):
    """Another scan, seen from this one's frame."""

    scan: Scan
    scan_frame: str

    def pointing(self, time_s: Array) -> Pointing:
        return _turned(self.scan.pointing(time_s), turn_between(self.scan_frame, self.frame))

    def motion(self, time_s: Array) -> Motion:
        return self.scan.motion(time_s)

    def schedule(self) -> Schedule:
        return self.scan.schedule()


def in_frame(channel: Channel, own: str | None, frame: str | None) -> Channel:
    """The channel with its pointing turned from its own frame to the sky's."""
    if own is None or (turn := turn_between(own, frame)) is None:
        return channel
    if not isinstance(channel, TimestreamChannel):
        raise InputError(
            f"is in the {own} frame and the sky in the {frame} frame, but a "
            f'{type(channel).__name__} cannot be turned; give the geometry frame = "{own}"'
        )
    changes: dict[str, object] = {}
    if channel.scan is not None:
        changes["scan"] = TurnedScan(scan=channel.scan, scan_frame=own, frame=frame)
    if (stream := channel.timestream) is not None:
        psi = np.zeros(()) if stream.psi is None else stream.psi
        pointing = _turned(Pointing(stream.theta, stream.phi, psi), turn)
        changes["timestream"] = stream.in_frame(pointing, frame)
    return channel.replace(**changes)


def _turned(pointing: Pointing, turn: Turn | None) -> Pointing:
    with np.errstate(invalid="ignore"):  # flagged samples may hold anything
        return turned(Pointing(*np.broadcast_arrays(*pointing)), turn)
