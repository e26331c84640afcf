import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from setups import needs_mpi, on_ranks

from slhmc_cli.ranks import Ranks
from slhmc_cli.storage.parallel import joint_crc32


class OneOf(Ranks):
    """It knows the others' bytes, and is handed back only its own term of the checksum."""

    def __init__(self, rank, parts):
        self.rank, self._parts = rank, parts

    def each(self, compute):
        others = [(None, len(part)) for part in self._parts]
        return [*others[: self.rank], compute(), *others[self.rank + 1 :]]


@given(st.lists(st.binary(max_size=3000), min_size=1, max_size=5))
def test_the_parts_of_a_checksum_add_up_to_that_of_the_whole(parts):
    total = 0
    for rank, part in enumerate(parts):
        total ^= joint_crc32(OneOf(rank, parts), [part[:7], part[7:]])
    assert total == zlib.crc32(b"".join(parts))


@needs_mpi
@pytest.mark.split
def test_every_gauge_file_is_read_refused_and_written_as_by_one_process(tmp_path):
    on_ranks(3, "gauge_files")
    assert not list(tmp_path.glob(".*"))
