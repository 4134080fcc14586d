"""The types and limits that the parts of a scenario share."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from fairmesh.model.bounds import MAX_NAME_LENGTH, MAX_SECONDS, MAX_TEXT_LENGTH, MAX_WHOLE_NUMBER
from fairmesh_agent.protocol.messages import MAX_METRES

MIN_MBPS, MAX_MBPS = 1e-4, 1e6
"""Plans are exact to about 1 b/s, so far slower links could not be shared out."""
MIN_WEIGHT, MAX_WEIGHT = 1e-6, 1e6
MAX_RATIO = 1e6
"""The most that a mesh's fastest link may exceed its finest share by. Airtime is exact to about 1e-7."""
MAX_LIMIT_MBPS = 1e12
"""Demands and uplinks are only limits, so they may exceed what any mesh carries."""
MIN_DBM, MAX_DBM = -200.0, 100.0

NodeId = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH)]
Text = Annotated[str, Field(max_length=MAX_TEXT_LENGTH)]
ChannelId = Annotated[int, Field(ge=-MAX_WHOLE_NUMBER, le=MAX_WHOLE_NUMBER)]
Megahertz = Annotated[float, Field(gt=0, le=1e12)]
Seconds = Annotated[float, Field(ge=0, le=MAX_SECONDS)]
PeriodSeconds = Annotated[float, Field(ge=0.001, le=MAX_SECONDS)]
"""The time between random changes. It has a minimum because each change costs work."""
Instant = Annotated[float, Field(ge=-1e18, le=1e18)]
"""A time that is only compared with others, so that a huge one can stand for never."""
Metres = Annotated[float, Field(ge=-MAX_METRES, le=MAX_METRES)]
RangeMetres = Annotated[float, Field(gt=0, le=10 * MAX_METRES)]
Mbps = Annotated[float, Field(ge=MIN_MBPS, le=MAX_MBPS)]
Probability = Annotated[float, Field(ge=0, le=1)]
Dbm = Annotated[float, Field(ge=MIN_DBM, le=MAX_DBM)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
