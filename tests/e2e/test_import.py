"""Rosters, as spreadsheets save them."""

import pytest

pytestmark = pytest.mark.sanitized
PLAIN = 'id,address,groups,priority\nZoë,"10.45.0.2, fd00:45::2",fire;Medic Team,yes\nbob,10.45.0.3,,\n'
EXPECTED = [
    ("Zoë", ["10.45.0.2", "fd00:45::2"], ["fire", "Medic Team"], "emergency"),
    ("bob", ["10.45.0.3"], [], "normal"),
]
FORMS = {
    "plain": PLAIN.encode(),
    "byte-order mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac line ends": PLAIN.replace("\n", "\r").encode(),
    "UTF-16 with tabs": "id\taddress\tgroups\tpriority\n"
    "Zoë\t10.45.0.2 fd00:45::2\tfire,Medic Team\t1\nbob\t10.45.0.3".encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "windows-1252": PLAIN.encode("cp1252"),
    "typed by hand": (
        "sep=;\nStation 7, night shift;;;\n\n PRIORITY ; Id ;Address;Notes;GROUPS\n;;;;\n"
        ' Emergency ; Zoë\u00a0;10.45.0.2,FD00:45::2;lead;"FIRE\nmedic team"\n\nNo;bob;10.45.0.3;;;\n'
    ).encode(),
}


@pytest.fixture
def importing(control, folder):
    control.batch("group add fire --address 239.1.0.1", "group add 'Medic Team' --address 239.1.0.2")

    def run(content, options=""):
        (folder / "roster.csv").write_bytes(content)
        done = control.attempt(f"user import {folder}/roster.csv {options}")
        return done, [
            (each["id"], each["addresses"], each["groups"], each["priority"]) for each in control.json("user list")
        ]

    return run


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_users(importing, form):
    done, users = importing(FORMS[form])
    assert (done.stdout, users) == ("imported 2 users\n", EXPECTED)
    assert ("windows-1252" in done.stderr) == (form == "windows-1252")


def test_another_code_page_can_be_named(importing):
    assert importing("id,address\nЗоя,10.45.0.2".encode("cp1251"), "--encoding cp1251")[1][0][0] == "Зоя"


@pytest.mark.parametrize(
    "row, complaint",
    [
        ("carol,10.45.0.999,,", "row 5: '10.45.0.999' is not an IP address"),
        ("carol,10.99.0.1,,", "row 5: 10.99.0.1 is in no UE pool"),
        ("carol,10.45.0.4,police,", "row 5: there is no group 'police'"),
        ("carol,10.45.0.4,,Urgent", "row 5: 'Urgent' is not a priority"),
        ("bob,10.45.0.4,,", "row 5: 'bob' is in row 3 too"),
        ("carol,,,", "row 5: 'carol' has no address"),
        ("carol,10.45.0.4,fire,no,extra", "row 5: 'extra' lies beyond the last column"),
        ('"carol,10.45.0.4', "row 5: a quote is opened"),
    ],
)
def test_one_bad_row_is_named_and_nothing_is_imported(importing, row, complaint):
    done, users = importing((PLAIN + "\n" + row + "\n").encode())
    assert done.returncode == 1 and complaint in done.stderr and users == []


def test_a_large_file_shows_progress_and_is_still_all_or_nothing(importing):
    rows = "id,address\n" + "".join(f"u{n},10.45.{n // 256}.{n % 256}\n" for n in range(10_000))
    done, users = importing((rows + "last,10.99.0.1\n").encode())
    assert "row 10002" in done.stderr and users == []
    done, users = importing(rows.encode())
    assert "checked 6000 of 10000" in done.stderr and len(users) == 10_000
