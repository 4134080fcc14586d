from contextlib import closing
from tempfile import TemporaryDirectory

import pytest
from first_fit import FirstFit
from folder_radio import FolderRadio
from guaranteed_share import GuaranteedShare
from least_delay import LeastDelay
from timetable import Timetable

from fairmesh.testing import check_allocator, check_driver, check_frame_driver, check_mode_finder, check_sensor
from fairmesh_agent import Band

BANDS = {1: Band(1, 2412, 20), 2: Band(2, 2437, 20)}


@pytest.mark.parametrize("fraction", [0, 0.5, 1])
def test_it_keeps_the_contract(fraction):
    check_allocator(GuaranteedShare, fraction=fraction)


def test_the_utility():
    check_allocator(LeastDelay, floor_mbps=0.5)


def test_the_mode_finder():
    check_mode_finder(FirstFit)


def test_the_driver():
    with TemporaryDirectory() as air, closing(FolderRadio(air, "a")) as a, closing(FolderRadio(air, "b")) as b:
        check_driver(a, BANDS)
        check_frame_driver(a, b)


def test_the_sensor():
    check_sensor(Timetable(channel=2), BANDS, free=[1], taken=[2])
