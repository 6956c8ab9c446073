"""Named data sets, from small archives of the real layouts on a loopback server."""

import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from tables import count, one

from cube_duck import LoadError
from cube_duck.loading import downloads
from cube_duck.loading.datasets import declared_datasets
from cube_duck.loading.load import load

pytestmark = pytest.mark.sql


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def dump(*rows):
    return ("INSERT INTO `t` VALUES \n" + ",\n".join(f"({row})" for row in rows) + ";\n").encode()


AIR = 'No,year,month,day,hour,"PM2.5",PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,RAIN,wd,WSPM,station\r\n'
AIR += '1,2013,3,1,0,NA,9,3,17,300,89,-0.5,1024.5,-21.4,0,NA,5.7,"Dongsi"\r\n'
POWER = "Date;Time;" + ";".join("abcdefg") + "\n22/2/2007;11:23:00;?;?;?;?;?;?;\n"
POWER += "1/2/2007;00:00:00;4.216;0.418;234.840;18.400;0.000;1.000;17.000\n"
STATIONS = zipped({f"PRSA_Data_20130301-20170228/PRSA_Data_{name}.csv": AIR for name in "AB"})
PERIOD = "'1986-06-26','9999-01-01'"
FILES = {
    "beijing+multi+site+air+quality+data.zip": zipped({"PRSA2017.zip": STATIONS, "data.csv": "x"}),
    "individual+household+electric+power+consumption.zip": zipped(
        {"household_power_consumption.txt": POWER}
    ),
    "yearpredictionmsd.zip": zipped({"YearPredictionMSD.txt": ("2001" + ",1.5" * 90 + "\n") * 3}),
    "load_departments.dump": dump("'d001','Human Resources'"),
    "load_employees.dump": dump("1,'1953-09-02','A','B','M','1986-06-26'"),
    "load_titles.dump": dump(f"1,'Senior Engineer',{PERIOD}"),
    **{f"load_dept_{name}.dump": dump(f"1,'d001',{PERIOD}") for name in ("emp", "manager")},
    **{f"load_salaries{n}.dump": dump(f"1,{n}0,{PERIOD}", f"2,{n},{PERIOD}") for n in (1, 2, 3)},
    **{f"{name}.csv": b"Id,Score\n1,\n2,5\n" for name in declared_datasets()["stats"].tables},
}


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        fault = self.server.faults.pop(0) if self.server.faults else None
        body = b"<html>" if fault == "wrong" else FILES[self.path[1:]]
        if fault == "silent":
            self.server.finished.wait()
            return
        self.send_response(fault if isinstance(fault, int) else 200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body[:10] if fault == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(monkeypatch):
    monkeypatch.setattr(downloads, "RETRY_PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.requests, server.faults, server.finished = 0, [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.finished.set()
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "query", "expected"),
    [
        (
            "bjaq",
            'SELECT count(*), count("PM2.5"), count(wd), min("TEMP") FROM bjaq',
            (2, 0, 0, -0.5),
        ),
        (
            "power",
            "SELECT count(*), count(g), max(a), month(min(date_time)) FROM power",
            (2, 1, 4.216, 2),
        ),
        ("msd", "SELECT sum(year), sum(timbre01 + timbre90) FROM msd", (6003, 9.0)),
        (
            "employees",
            "SELECT sum(salary), min(title) FROM salaries JOIN titles USING (emp_no)",
            (60, "Senior Engineer"),
        ),
        ("stats", "SELECT count(*), count(Score) FROM postHistory", (2, 1)),
    ],
)
def test_each_data_set_loads_and_says_if_rows_are_missing(con, mirror, name, query, expected):
    notes = []
    load(con, [name], notes.append, origin=mirror.url)
    assert con.execute(query).fetchall() == [expected]
    assert "the original has" in notes[0]


def test_flights_come_from_their_package_whole(con):
    notes = []
    load(con, ["flights"], notes.append)
    assert not any("the original has" in note for note in notes)
    assert one(con, "SELECT typeof(max(arr_delay)) FROM flights") == "BIGINT"


def test_a_copy_on_disk_can_be_an_archive_or_a_folder(con, tmp_path):
    (tmp_path / "copy").mkdir()
    (tmp_path / "copy" / "air.zip").write_bytes(STATIONS)
    for origin in tmp_path / "copy", tmp_path / "copy" / "air.zip":
        load(con, ["bjaq"], print, replace=True, origin=str(origin))
        assert count(con, "bjaq") == 2
    with pytest.raises(LoadError, match="no file like household"):
        load(con, ["power"], print, origin=str(tmp_path / "copy"))


def test_a_download_is_retried_and_then_cached(con, mirror):
    mirror.faults += [503, "cut"]
    for _ in range(2):
        load(con, ["msd"], print, replace=True, origin=mirror.url)
    assert (count(con, "msd"), mirror.requests) == (3, 3)


@pytest.mark.parametrize("faults", [[404], ["cut"] * 3, ["silent"] * 3, ["wrong"]], ids=str)
def test_a_failed_download_leaves_no_file(con, mirror, monkeypatch, faults):
    if "silent" in faults:
        monkeypatch.setattr(downloads, "TIMEOUT_SECONDS", 0.3)
    mirror.faults += faults
    with pytest.raises(LoadError, match=r"Cannot (download|unpack)"):
        load(con, ["msd"], print, origin=mirror.url)
    assert not [path for path in downloads.cache_folder().rglob("*") if path.is_file()]


@pytest.mark.parametrize(("answer", "message"), [(b"<html>", "sign-in"), (b"Sign in", "empty")])
def test_a_sign_in_page_is_neither_loaded_nor_kept(con, mirror, monkeypatch, answer, message):
    monkeypatch.setitem(FILES, "badges.csv", answer)
    with pytest.raises(LoadError, match=message):
        load(con, ["stats"], print, origin=mirror.url)
    assert not [path for path in downloads.cache_folder().rglob("*") if path.is_file()]
