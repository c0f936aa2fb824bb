import pytest

from femom.encoding import decode


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("name", ["", "a", "n°1", "∂Ω", "入口"])
def test_short_names_in_unicode_keep_their_letters(name, encoding):
    assert decode(name.encode(encoding)) == name


@pytest.mark.parametrize("name", ["entrée", "Außenwand", "x (µm)", "1’500"])
def test_other_bytes_are_read_as_windows_saves_them(name):
    assert decode(name.encode("cp1252")) == name
    assert decode("π ".encode() + name.encode("cp1252")) == f"π {name}"
