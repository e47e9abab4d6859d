import gzip
import struct

import numpy as np
import pytest

from validation._output.errors import UsageError
from validation.problems import Multinomial
from validation.problems._images import digits, read_folder

RANDOM = np.random.default_rng(0)
ARRAYS = {
    ("train", "images"): RANDOM.integers(256, size=(12, 4, 5), dtype=np.uint8),
    ("train", "labels"): np.arange(12, dtype=np.uint8) % 3 + 1,
    ("t10k", "images"): RANDOM.integers(256, size=(6, 4, 5), dtype=np.uint8),
    ("t10k", "labels"): np.arange(6, dtype=np.uint8) % 3 + 1,
}


def header(*shape):
    return struct.pack(f">4B{len(shape)}I", 0, 0, 8, len(shape), *shape)


def idx(array):
    return header(*array.shape) + array.tobytes()


def save(folder, spelling="{0}-{1}-idx{2}-ubyte", pack=bytes, held_out="t10k"):
    for (split, kind), array in ARRAYS.items():
        path = folder / spelling.format(split.replace("t10k", held_out), kind, array.ndim)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pack(idx(array)))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("spelling", "held_out"),
    [
        ("{0}-{1}-idx{2}-ubyte", "t10k"),
        ("{0}-{1}-idx{2}-ubyte.gz", "t10k"),
        ("{0}-{1}.idx{2}-ubyte", "T10K"),
        ("{0}_{1}_idx{2}_ubyte.GZ", "test"),
        ("{0}-{1}-idx{2}-ubyte/{0}-{1}.idx{2}-ubyte", "t10k"),
        ("emnist-digits-{0}-{1}-idx{2}-ubyte.gz", "test"),
    ],
)
def test_usual_spellings_read_the_same_packed_or_not(tmp_path, spelling, held_out, pack):
    save(tmp_path, spelling, pack, held_out)
    images = read_folder(tmp_path)
    np.testing.assert_array_equal(images.train, ARRAYS["train", "images"].reshape(12, 20))
    np.testing.assert_array_equal(images.held_out, ARRAYS["t10k", "images"].reshape(6, 20))
    np.testing.assert_array_equal(images.held_out_labels, ARRAYS["t10k", "labels"])


GOOD = idx(ARRAYS["train", "images"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "ends inside its header"),
        (GOOD[:9], "ends inside its header"),
        (GOOD[:-1], "truncated.*239 follow"),
        (GOOD + b"\0", "more follow"),
        (gzip.compress(GOOD, mtime=0)[:-20], "damaged gzip"),
        (gzip.compress(GOOD, mtime=0)[:-8] + bytes(8), "damaged gzip"),
        (b"<html>Not found</html>", "not an IDX file of images"),
        (idx(ARRAYS["train", "labels"]), "not an IDX file of images"),
        (header(2**32 - 1, 2**32 - 1, 28), "limit is 256 MiB"),
        (header(12, 4000, 4000), "4000×4000 pixels.*limit is 65,536"),
        (header(0, 28, 28), "empty"),
        (idx(ARRAYS["t10k", "images"]), "has 6 images.*12 labels"),
        (idx(ARRAYS["train", "images"][:, :2]), "10 pixels.*20"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, cause):
    save(tmp_path)
    (tmp_path / "train-images-idx3-ubyte").write_bytes(content)
    with pytest.raises(UsageError, match=f"train-images-idx3-ubyte.*{cause}"):
        read_folder(tmp_path)


def test_labels_of_one_class_are_refused(tmp_path):
    save(tmp_path)
    with pytest.raises(UsageError, match="every image in use has the label 1"):
        Multinomial(features=2, train=1, held_out=1, data=tmp_path)
    (tmp_path / "train-labels-idx1-ubyte").write_bytes(idx(np.full(12, 7, np.uint8)))
    with pytest.raises(UsageError, match=r"train-labels.*label 7.*two classes"):
        read_folder(tmp_path)


def test_the_authors_set_up_centres_pixels_and_splits_the_training_file(tmp_path):
    save(tmp_path)
    problem = Multinomial(features=7, data=tmp_path, authors_setup=True, seed=3)
    assert "10 training and 2 held-out" in problem.source
    random = np.random.default_rng(3)
    mixing, bias = random.standard_normal((7, 20)), random.standard_normal(7)
    expected = np.tanh((ARRAYS["train", "images"].reshape(12, 20) / 255 - 0.5) @ mixing.T + bias)
    found = np.vstack([problem._features, problem._held_out_features])[:, :-1]
    order = [np.abs(expected - row).max(axis=1).argmin() for row in found]
    np.testing.assert_allclose(found, expected[order], atol=1e-13)
    assert order != sorted(order) == list(range(12))
    labels = np.concatenate([problem._labels, problem._held_out_labels])
    np.testing.assert_array_equal(labels + 1, ARRAYS["train", "labels"][order])


def test_a_missing_file_or_folder_is_named(tmp_path):
    save(tmp_path)
    (tmp_path / "t10k-labels-idx1-ubyte").unlink()
    with pytest.raises(UsageError, match="lacks t10k-labels-idx1-ubyte"):
        read_folder(tmp_path)
    with pytest.raises(UsageError, match=r"cannot read the data folder .*absent"):
        read_folder(tmp_path / "absent")


def test_two_data_sets_in_one_folder_are_not_mixed(tmp_path):
    save(tmp_path, "letters-{0}-{1}-idx{2}-ubyte")
    save(tmp_path, "digits-{0}-{1}-idx{2}-ubyte")
    with pytest.raises(UsageError, match="more than one data set"):
        read_folder(tmp_path)


def test_the_problem_takes_its_classes_from_the_files_and_names_them(tmp_path):
    save(tmp_path)
    problem = Multinomial(features=7, data=tmp_path)
    assert problem.shape == (3, 8)
    assert problem.fun(problem.x0) == pytest.approx(np.log(3))
    assert f"{tmp_path.name}: 12 training and 6 held-out" in problem.source


def test_digits_are_balanced_and_held_out_ones_are_unseen():
    images = digits()
    assert np.bincount(images.train_labels[:200]).tolist() == [20] * 10
    assert np.bincount(images.held_out_labels).tolist() == [100] * 10
    assert not set(map(bytes, images.train)) & set(map(bytes, images.held_out))
