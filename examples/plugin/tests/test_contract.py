import pytest
from guaranteed_share import GuaranteedShare

from fairmesh.testing import check_allocator


@pytest.mark.parametrize("fraction", [0, 0.5, 1])
def test_it_keeps_the_contract(fraction):
    check_allocator(GuaranteedShare, fraction=fraction)
