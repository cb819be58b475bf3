"""Files are read without trusting the sizes that they claim."""

import bz2
import gzip

import pytest

from vbjax.files.streams import CheckedFile, capacity

pytestmark = pytest.mark.quick

CONTENT = bytes(range(256))


@pytest.mark.parametrize(
    ("name", "pack"), [("a", bytes), ("a.gz", gzip.compress), ("a.BZ2", bz2.compress)]
)
def test_asking_for_too_much_gives_what_is_there(tmp_path, name, pack):
    path = tmp_path / name
    path.write_bytes(pack(CONTENT))
    assert capacity(str(path)) >= len(CONTENT)
    with CheckedFile(str(path)) as file:
        assert file.read(10**15) == CONTENT
        file.seek(250)
        assert file.read() == CONTENT[250:]
        assert file.tell() == len(CONTENT)
        file.verify()


def test_a_wrong_checksum_is_found_past_the_bytes_that_were_read(tmp_path):
    packed = bytearray(gzip.compress(CONTENT))
    # A gzip file ends in its checksum and its size, of four bytes each.
    packed[-8] ^= 1
    (tmp_path / "a.gz").write_bytes(packed)
    with CheckedFile(str(tmp_path / "a.gz")) as file:
        assert file.read(4) == CONTENT[:4]
        with pytest.raises(gzip.BadGzipFile, match="CRC"):
            file.verify()
