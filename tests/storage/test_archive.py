import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from dcto_torch import InputError, limits
from dcto_torch.storage import archive

VALUES = np.linspace(0, 1, 50)


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "a.dcto", "kind", {"values": VALUES})
    return tmp_path / "a.dcto"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as source:
        members = {member: source.read(member) for member in source.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for member, data in (members | {name: change(members[name])}).items():
            target.writestr(member, data)


def test_an_archive_is_json_and_arrays_that_numpy_alone_can_read(path):
    with np.load(path, allow_pickle=False) as members:
        manifest = json.loads(members["manifest.json"])
        assert manifest["format"] == archive.FORMAT
        assert (members[f"arrays/{manifest['content']['values']['number']}"] == VALUES).all()


def test_an_archive_cut_short_anywhere_says_so(path):
    data = path.read_bytes()
    for length in range(0, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"a\.dcto is damaged or cut short"):
            archive.read(path)


def test_a_changed_byte_is_never_misread(path):
    data, refused = path.read_bytes(), 0
    for place in range(len(data)):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x14]) + data[place + 1 :])
        try:
            kind, content = archive.read(path)
        except InputError:
            refused += 1
        else:
            assert kind == "kind" and (content["values"] == VALUES).all()
    assert refused > len(data) / 2


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(
        path, "manifest.json", lambda text: json.dumps(json.loads(text) | {"format": 99, "release": "9.0"})
    )
    with pytest.raises(InputError, match=r"format 99, from a newer dcto_torch \(9.0\).*Upgrade"):
        archive.read(path)


def test_other_files_are_named_as_such(tmp_path):
    (tmp_path / "runs.csv").write_text("a,b\n1,2\n")
    np.savez(tmp_path / "other.npz", a=VALUES)
    expected = {"runs.csv": "not a dcto_torch", "other.npz": "not a dcto_torch", "no": "does not exist"}
    for name, message in (expected | {".": "cannot be read"}).items():
        with pytest.raises(InputError, match=message):
            archive.read(tmp_path / name)


def test_the_unpacked_size_is_checked_before_anything_is_read(tmp_path, monkeypatch):
    path = tmp_path / "zeros.dcto"
    archive.write(path, "kind", np.zeros(200_000))
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1_000_000)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(InputError, match="once unpacked"):
        archive.read(path)
    with pytest.raises(InputError, match="bytes in the archive"):
        archive.write(path, "kind", np.zeros(200_000))


@pytest.mark.parametrize(("dtype", "shape"), [("<f8", (10**13,)), ("|O", (1,))])
def test_an_array_of_objects_or_of_a_false_size_is_refused(path, dtype, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
    rewrite(path, "arrays/0.npy", lambda _: header.getvalue() + bytes(8))
    with pytest.raises(InputError, match="not the array of numbers"):
        archive.read(path)


def test_a_kill_during_a_save_leaves_the_old_file_whole(path):
    program = (
        "import sys, time, numpy as np\n"
        "from dcto_torch.storage import archive\n"
        "write = archive.npy.write_array\n"
        "def stall(*given, **named):\n"
        "    write(*given, **named); print(flush=True); time.sleep(60)\n"
        "archive.npy.write_array = stall\n"
        "archive.write(sys.argv[1], 'new', [np.random.rand(99_999)] * 2)"
    )
    before = path.read_bytes()
    with subprocess.Popen([sys.executable, "-c", program, path], stdout=subprocess.PIPE) as child:
        assert child.stdout.readline()
        child.kill()
    assert path.read_bytes() == before


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(archive.npy, "write_array", full)
    with pytest.raises(InputError, match="cannot be written: No space left"):
        archive.write(path, "new", VALUES)
    assert list(path.parent.iterdir()) == [path] and archive.read(path)[0] == "kind"


def test_a_save_makes_missing_folders_and_refuses_to_replace_one(tmp_path):
    archive.write(tmp_path / "new" / "a", "kind", 1)
    assert archive.read(tmp_path / "new" / "a") == ("kind", 1)
    with pytest.raises(InputError, match="is a folder"):
        archive.write(tmp_path / "new", "kind", 1)
