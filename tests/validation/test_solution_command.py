"""`python -m validation solution`, and the saved points that it reads."""

import io
import json
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from validation.__main__ import _main
from validation._output.errors import UsageError
from validation._saved_point import read_points

X = [0.5, -1234.75, 3e-05, 2.0]
PROBLEM = """
import numpy as np
bounds = [(0, 100)] * 2
def fun(x): return (x[0] - 1) ** 2 + 1e-8 * (x[1] - 50) ** 2
def jac(x): return np.array([2 * (x[0] - 1), 2e-8 * (x[1] - 50)])
"""


def read(tmp_path, content, shape=None, **options):
    path = tmp_path / "answer"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_points(path, **options).choose(shape)[0].ravel().tolist()


def mat(entries, **options):
    scipy.io.savemat(file := io.BytesIO(), entries, **options)
    return file.getvalue()


def npz(**entries):
    np.savez(file := io.BytesIO(), **entries)
    return file.getvalue()


def test_the_exit_status_is_the_verdict(tmp_path, capsys):
    (tmp_path / "problem.py").write_text(PROBLEM)

    def run(x, *flags):
        np.savetxt(tmp_path / "x.txt", x)
        return _main(["solution", str(tmp_path / "problem.py"), str(tmp_path / "x.txt"), *flags])

    assert run([1, 2], "--convex") == 1
    words = " ".join(capsys.readouterr().out.split())
    assert "about 48 away" in words
    assert "no point of the box is lower by over 2.3e-05" in words
    assert (run([1, 50]), run([1, 50.1]), run([1, 50.1], "--xtol", "0.01")) == (0, 1, 0)
    assert run([1, 2, 3]) == 2
    assert "shape (3,)" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1234.75\n3e-05\n2.0\n",
        "0.5 -1234.75 3e-05 2",
        "0.5, -1234.75, 3e-05, 2,\r\n",
        "\ufeffx\r\n0.5\r\n−1234.75\r\n3E-05\r\n2\r\n\r\n",
        "# from run 7\n0.5  # alpha\n-1234.75\n\n3e-05\n2\n",
        "Fit of 3 March\n\nname;value\na;0,5\nb;-1.234,75\nc;3E-05\nd;2\n;\n",
        'name,x,error\na,0.5,1.5\n"b, c","-1,234.75",1.5\nc,3e-05,1.5\nd,2,1.5\n',
        "0,5\n-1234,75\n3e-05\n2\n",
        "Lösung vom 3.5.2026\nx\n0,5\n-1234,75\n0,00003\n2,0\n",
        "Run 7, final\nx\n0,5\n-1.234,75\n0,00003\n2,0\n",
        "name x\na 0,5\nb -1234,75\nc 0,00003\nd 2,0\n",
        '"name","x"\n"a","0.5"\n"b","-1234.75"\n"c","3e-05"\n"d","2"\n',
        "MATLAB results\n0.5\n-1,234.75\n3e-05\n2\n",
        ",0\n0,0.5\n1,-1234.75\n2,3e-05\n3,2.0\n",
        "0,1,2,3\n0.5,-1234.75,3e-05,2.0\n",
        '"","x"\n"1",0.5\n"2",-1234.75\n"3",3e-05\n"4",2\n',
        "a\tb\tc\td\n0.5\t-1234.75\t3e-05\t2\n",
        "a = 0.5\nb = -1234.75\nc = 3e-05\nd = 2\n",
        "  5.0D-01 -1.23475D+03  3.0D-05\n  2.0D+00\n",
        "array([ 5.00000e-01, -1.23475e+03,\n        3.00000e-05,  2.00000e+00])",
        "[np.float64(0.5), np.float64(-1234.75), np.float64(3e-05), np.float64(2.0)]",
        "x = [0.5; -1234.75; 3e-05; 2];",
        json.dumps({"fun": 1.5, "jac": [0, 0, 0, 0], "x": X, "message": "done"}),
        json.dumps(dict(zip("abcd", X, strict=True))),
        "0.5\r\n-1234.75\r\n3e-05\r\n2\r\n".encode("utf-16"),
        "Lösung\n0.5\n-1234.75\n3e-05\n2\n".encode("cp1252"),
        ",0,1,2,3\n0,0.5,-1234.75,3e-05,2.0\n",
        ",0\n2,3e-05\n0,0.5\n3,2.0\n1,-1234.75\n",
        "3 3e-05\n1 0.5\n4 2.0\n2 -1234.75\n",
        "0.0e+00 0.5\n1.0e+00 -1234.75\n2.0e+00 3e-05\n3.0e+00 2\n",
        "x[10],3e-05\nx[11],2\nx[8],0.5\nx[9],-1234.75\n",
        "p10,p11,p8,p9\n3e-05,2,0.5,-1234.75\n",
        "# grad x\n1.5 0.5\n1.5 -1234.75\n1.5 3e-05\n1.5 2\n",
        json.dumps(dict(zip(["x8", "x9", "x10", "x11"], X, strict=True)), sort_keys=True),
        json.dumps({"x": {"2": 3e-05, "0": 0.5, "1": -1234.75, "3": 2}}),
    ],
)
def test_text_is_read_as_people_save_it(tmp_path, text):
    assert read(tmp_path, text) == read(tmp_path, text, (4,)) == X


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.save(file, np.reshape(X, (2, 2))),
        lambda file: np.savez(file, X),
        lambda file: np.savez_compressed(file, jac=np.zeros(4), x=X, message={"a": 1}),
        lambda file: np.savez(file, best=X, fun=1.5),
        lambda file: scipy.io.savemat(file, {"x": X, "fval": 1.5}),
        lambda file: scipy.io.savemat(file, {"x": X}, format="4"),
        lambda file: scipy.io.savemat(file, {"x": scipy.sparse.csc_array([X])}),
        lambda file: scipy.io.savemat(file, {"H": scipy.sparse.eye_array(20_000), "best": X}),
    ],
)
def test_binary_files_are_read_whatever_they_are_called(tmp_path, save):
    with (tmp_path / "saved").open("wb") as file:
        save(file)
    content = (tmp_path / "saved").read_bytes()
    assert read(tmp_path, content, (4,)) == X
    with pytest.raises(UsageError):
        read(tmp_path, content[: len(content) // 2], (4,))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no numbers"),
        ("1.5\n2.5\n", "holds 2 values, but x0 has 4"),
        ("NA\n1.5\n2.5\n3.5\n4.5\n", "line 1 has 'NA'"),
        ("1.5,,2.5,3.5,4.5", "line 1 has an empty cell"),
        ("1.5\n2.5kg\n3.5\n4.5\n", "line 2 has"),
        ("name,x\na,\nb,1.5\nc,1.5\nd,1.5\ne,1.5\n", "line 2 has an empty cell"),
        ("[1. 2. ... 3. 4.]", "leaves values out"),
        ("1,5\n2,5\n", "--decimal"),
        ("old,new\n" + "1.5,2.5\n" * 4, "'old', 'new'; choose x with --name"),
        (pickle.dumps(X), "pickle"),
        ("Run 7, final\n0,5\n1,25\n2,5\n3,75\n", "could be one number or two"),
        ("a 0,5\nb 1,25\nc 2,5\nd 3,75\n", "could be one number or two"),
        ("a;1,500\nb;2,250\nc;3\nd;4\n", "'1,500' on line 1 could mark decimals or thousands"),
        ("a;1,5\nb;2.25\nc;3\nd;4\n", "line 2 has '2.25' where a number with the decimal mark"),
        ("x =\n\n   1.0e+03 *\n\n" + "   0.5000\n" * 4, r"line 3, '1.0e\+03 \*'"),
        ("x =\n   1.0e+03 *\n" + "   0.5000" * 4, r"line 2, '1.0e\+03 \*'"),
        ("Columns 1 through 5\n1 2 3 4 5\nColumns 6 through 9\n6 7 8 9\n", "line 2"),
        ("a,1.5,fixed\n" + "b,2.5\n" * 4, "line 1"),
        ("x\nabout 1.5\n" + "2.5\n" * 4, "line 2, 'about 1.5'"),
        ("a,b,c,d,e\nabout 1.5,2.5,3.5,4.5,5.5\n", "line 2 has 'about 1.5'"),
        ("a,b,c,d,e\n1.5,2.5,3.5,4.5,\n", "line 2 has an empty cell"),
        ("[1.5, , 2.5, 3.5, 4.5]", "line 1 has an empty cell"),
        ("x,reference\n" + "NA,2.5\n" * 4, "'x' in .* holds text"),
        ("x,x\n" + "1.5,2.5\n" * 4, "choose x with --name"),
        ("a1,1.5\na10,1.5\na2,1.5\nb1,1.5\n", "'a10' comes before 'a2'"),
        ("best,reference\n" + "NA,2.5\n" * 4, "'best', 'reference'; choose"),
        (json.dumps({"best": list(map(str, X)), "old": X}), "'best', 'old'; choose"),
        (json.dumps({"best": str(X), "old": X}), "'best', 'old'; choose"),
        (json.dumps({"best": X[:3], "x0": X}), "'x0'; choose"),
        (json.dumps({"x": [*X[:3], None], "reference": X}), "'x' in .* holds null"),
        (json.dumps({"x": [*X[:3], True], "reference": X}), "'x' in .* holds true"),
        (json.dumps({"x": X[:3], "reference": X}), "'x' in .* holds 3 values"),
        (json.dumps({"best": [*X[:3], "NaN"], "start": X}), "'best', 'start'; choose"),
        (json.dumps({"result": {"x": X}, "start": X}), "'result', 'start'; choose"),
        ('{"x": [1, 2, 3, 4], "x": [5, 6, 7, 8]}', "two entries named 'x'"),
        (npz(best=np.array(X, complex), start=X), "'best', 'start'; choose"),
        (mat({"x": np.array(X, complex), "start": X}), "'x' in .* holds complex numbers"),
        (mat({"x": np.reshape(X, (2, 2))}), "MATLAB lists by columns"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "save it with -v7"),
        (np.array(X).tobytes(), "no MATLAB file"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(UsageError, match=message):
        read(tmp_path, content, (4,))


@pytest.mark.parametrize(
    "content",
    [mat({"x": X}), mat({"x": X}, do_compression=True), mat({"x": X}, format="4"), npz(x=X)],
    ids=["mat", "compressed mat", "mat 4", "npz"],
)
def test_a_binary_file_is_refused_wherever_it_is_cut(tmp_path, content):
    for length in range(len(content)):
        with pytest.raises(UsageError):
            read(tmp_path, content[:length], (4,))


@pytest.mark.parametrize(
    "text", ['a,"1,234.5"\nb,"2,500"\n', "a;1.234,5\nb;2.500\n", "a;1'234.5\nb;2'500\n"]
)
def test_one_decimal_mark_holds_for_the_whole_file(tmp_path, text):
    assert read(tmp_path, text) == [1234.5, 2500]


def test_the_size_of_x0_may_ask_for_a_whole_table_of_coordinates(tmp_path):
    assert read(tmp_path, "x,y\n1.5,2.5\n3.5,4.5\n", (2, 2)) == [1.5, 2.5, 3.5, 4.5]


def test_flags_settle_a_doubt(tmp_path):
    assert read(tmp_path, "1,5\n2,5\n", decimal=",") == [1.5, 2.5]
    assert read(tmp_path, "7,5\n2,5\n", (4,), decimal=".") == [7, 5, 2, 5]
    assert read(tmp_path, "a;1,500\nb;2\n", decimal=".") == [1500, 2]
    assert read(tmp_path, "a;1,500\nb;2\n", decimal=",") == [1.5, 2]
    assert read(tmp_path, "old,new\n1.5,2.5\n3.5,4.5\n", name="new") == [2.5, 4.5]


def test_a_transposed_image_is_refused(tmp_path):
    with pytest.raises(UsageError, match=r"shape \(3, 2\), not \(2, 3\)"):
        read(tmp_path, "1.5 2\n3.5 4\n5.5 6\n", (2, 3))


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(UsageError, match="the limit is 1 GiB"):
        read_points(tmp_path / "huge.npy")
