"""The live page: in headless Chromium against the real daemons, and its server on its own."""

import json
import os
import shutil
import signal
import ssl
from base64 import b64encode
from http.client import HTTPConnection, HTTPSConnection

import pytest
from lab.forwarder import Forwarder
from lab.netns import LabError, run, wait_for
from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By

PORT = 9465
PAGE = f"http://127.0.0.1:{PORT}/"
FIRE, FIRE_ID = "239.1.0.1", "sip:fire@iops.example"
PASSWORD = "correct horse"


class Browser:
    """It runs on the box, where there is no way out to any other network."""

    def __init__(self, host, folder, cleanup):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        for flag in ("headless", "disable-gpu", "window-size=820,1180", f"user-data-dir={folder}/chromium"):
            options.add_argument(f"--{flag}")
        if os.geteuid() == 0:
            options.add_argument("--no-sandbox")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        cleanup.enter_context(host.entered())  # the driver listens on the box's loopback too
        self.driver = webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)
        cleanup.callback(self.driver.quit)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def texts(self, selector):
        return self.run("return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)", selector)

    def expect(self, selector, words, meanwhile=lambda: None):
        try:
            wait_for(lambda: meanwhile() or any(words in text for text in self.texts(selector)), repr(words))
        except LabError as error:
            raise LabError(f"{error} in {selector}, which has {self.texts(selector)}") from None

    def search(self, text):
        box = self.driver.find_element(By.ID, "search")
        box.clear()
        box.send_keys(text)

    def complaints(self):
        return [entry["message"] for entry in self.driver.get_log("browser")]

    def requests(self):
        """Those of our page, and not of the one that the browser starts with."""
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        sent = (event["params"] for event in events if event["method"] == "Network.requestWillBeSent")
        return {each["request"]["url"] for each in sent if each["documentURL"].startswith(PAGE)}


def shows_an_emergency(page, site):
    page.expect("#raised", "No one is in emergency")
    site.forwarder.batch("user priority alice imminent-peril", "user priority bob emergency")
    wait_for(lambda: page.texts("#raised .who") == ["bob", "alice"], "the emergency, and then the imminent peril")
    page.expect("#raised .emergency .since", " ssince ")
    page.expect("#raised .emergency", "held by an operator")
    page.expect("#log tr", "bob: emergency (was normal)")
    assert page.driver.title.startswith("Emergency")
    site.forwarder.batch("user priority alice normal", "user priority bob normal")
    page.expect("#raised", "No one is in emergency")


def shows_a_talker(page, site):
    def talk():
        site.handsets["alice"].say(FIRE, b"all units")

    page.expect("#groups tr.talking", "alice", talk)
    page.expect("#groups tr", "unicast to 2")
    plotted = "return Chart.getChart(document.querySelector('#load canvas')).data.datasets[2].data.some(at => at.y > 0)"
    wait_for(lambda: talk() or page.run(plotted), "the talk in the plot")
    page.expect("#groups tr", "no one")
    heard = page.texts("#users td:last-child")
    assert [each == "no record" for each in heard] == [False, True]


def searches_a_list_that_is_cut_short(page, site):
    site.forwarder.batch(*(f"user add sip:crew{n}@iops.example --address 10.45.1.{n} --priority" for n in range(60)))
    page.expect("#users .note", "Showing the first 50")
    page.expect("#raised .note", "60 users are in priority state")
    page.search("CREW59")
    wait_for(lambda: page.texts("#users td:first-child bdi bdi") == ["crew59"], "only the one that was searched for")
    page.search("nobody & #")
    page.expect("#users .note", "No user matches")
    site.forwarder.batch(*(f"user remove crew{n}" for n in range(60)))


def keeps_an_id_as_text(page, site):
    hostile = "<img src=x onerror=alert(1)><script>alert(2)</script>" + "W" * 190
    with site.forwarder.connect() as connection:
        connection.call("group.add", id=hostile + "g", addresses=["239.1.0.2"])
        connection.call("user.add", id=hostile, addresses=["10.45.2.1"], groups=[hostile + "g"], priority="emergency")
    page.search("onerror")
    for place in ("#raised .who", "#groups td", "#users td", "#log td"):
        page.expect(place, hostile)
    assert page.texts("body img, body script") == []
    assert page.run("return document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    # The box refuses this in a new ID, but one from an older store may have it.
    turned = "return import('./text.js').then(text => text.fullName(arguments[0]).textContent)"
    assert page.run(turned, "sip:\u202eecila@iops.example") == "sip:<U+202E>ecila@iops.example"


def shows_lost_contact(page, site):
    """A process that is stopped closes no connection, like a box that is out of range."""
    control = site.forwarder.daemons["control"]
    control.send_signal(signal.SIGSTOP)
    try:
        page.expect("#health h1", "No contact")
        page.expect("#raised .state", "Last known")
        assert page.texts("body.stale #contact")[0].startswith("No contact for")
    finally:
        control.send_signal(signal.SIGCONT)
    page.expect("body:not(.stale) #contact", "Live")
    assert page.texts("#raised .state") == ["Emergency"]


def shows_a_problem(page, site):
    site.forwarder.stop("dataplane")
    page.expect("#health h1", "Calls are failing")
    page.expect("#health li", site.forwarder.status()["problems"][0])
    page.expect("#links", "no answer")


def outlasts_a_restart_as_a_standby(page, site, cleanup):
    box, key = site.forwarder, site.folder / "pair.key"
    box.stop("control")
    page.expect("#users .note", "out of date")
    key.write_text("k" * 64)

    def tables(own, peer):
        return {**box.tables, "standby": {"listen": own, "peer": peer, "key_file": str(key)}}

    ours, theirs = "127.0.0.1:7001", "127.0.0.1:7002"
    other = Forwarder(box.host, site.folder / "other", {**tables(theirs, ours), "web": {"listen": "127.0.0.1:9466"}})
    cleanup.callback(other.stop)
    other.start("control")
    with other.connect() as connection:
        connection.call("role", role="active")
    other.ctl("group add sip:later@iops.example --address 239.1.0.3")
    box.configure(tables(ours, theirs))
    for daemon in ("control", "dataplane"):
        box.launch(daemon)
    page.expect("#health h1", "Standing by")
    page.expect("#links", "in step")
    page.expect("body:not(.stale) #groups td", "later")


def test_the_page_follows_the_site(new_site, folder, cleanup):
    site = new_site({"web": {}})
    site.forwarder.ctl(f"group add {FIRE_ID} --address {FIRE}")
    for name in ("alice", "bob"):
        site.add_user(name, f"--group {FIRE_ID}")
    page = Browser(site.forwarder.host, folder, cleanup)
    page.driver.get(PAGE)
    page.expect("#health h1", "Site healthy")
    shows_an_emergency(page, site)
    shows_a_talker(page, site)
    searches_a_list_that_is_cut_short(page, site)
    keeps_an_id_as_text(page, site)
    shows_lost_contact(page, site)
    shows_a_problem(page, site)
    assert page.complaints() == []
    outlasts_a_restart_as_a_standby(page, site, cleanup)
    assert [each for each in page.complaints() if "Failed to load resource" not in each] == []
    requests = page.requests()
    assert PAGE + "chart.js" in requests
    assert [url for url in requests if not url.startswith((PAGE, "data:"))] == []


def fetch(forwarder, path="/state", method="GET", headers=None, tls=None):
    options = {"host": "127.0.0.1", "port": PORT, "timeout": 20}
    connection = HTTPSConnection(**options, context=tls) if tls else HTTPConnection(**options)
    with forwarder.host.entered():
        connection.request(method, path, headers=headers or {})
    with connection.getresponse() as response:
        answer = response.status, response.read().decode()
    connection.close()
    return answer


def make_secrets(folder, name):
    certificate, key, password = (folder / f"{name}.{kind}" for kind in ("crt", "key", "password"))
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=iops".split()
    run(*request, "-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key)
    password.write_text(PASSWORD + "\n")
    return {"certificate_file": str(certificate), "key_file": str(key), "password_file": str(password)}


def refusal(forwarder, web):
    """What iops-control says as it refuses to start."""
    forwarder.configure({"web": web})
    (forwarder.folder / "control.log").write_text("")
    forwarder.launch("control")
    assert forwarder.daemons.pop("control").wait(30) > 0
    return forwarder.log("control")


@pytest.mark.sanitized
def test_the_server_answers_only_to_its_own_names_and_changes_nothing(new_forwarder):
    forwarder = new_forwarder({"web": {"hosts": ["Command.example"]}}).start("control")
    for host in ("127.0.0.1:9465", "[::1]:9465", "localhost", "command.EXAMPLE:9465"):
        assert fetch(forwarder, headers={"Host": host})[0] == 200
    for host in ("other.example", "127.0.0.1.other.example:9465", "localhost.other.example", ""):
        for path in ("/", "/state"):
            status, text = fetch(forwarder, path, headers={"Host": host})
            assert status == 403 and "web.hosts" in text
    for method in ("POST", "PUT", "DELETE", "OPTIONS"):
        assert fetch(forwarder, method=method)[0] == 405
    for path, status in (("/nothing", 404), ("/history?after=x", 400), ("/users?search=" + "x" * 256, 400)):
        assert fetch(forwarder, path)[0] == status
    assert json.loads(fetch(forwarder, "/users?search=%ff")[1])["users"] == []


@pytest.mark.sanitized
def test_off_loopback_the_page_needs_tls_and_the_password(new_forwarder, folder):
    secrets = make_secrets(folder, "page")
    web = {"listen": f"0.0.0.0:{PORT}", **secrets}
    forwarder = new_forwarder({})
    for missing in (["password_file"], ["certificate_file", "key_file"]):
        assert "needs TLS and a password" in refusal(forwarder, {**web, **dict.fromkeys(missing)})

    forwarder.configure({"web": web})
    forwarder.start("control")
    tls = ssl.create_default_context(cafile=secrets["certificate_file"])

    def log_in(password):
        return fetch(forwarder, headers={"Authorization": "Basic " + b64encode(b"a:" + password).decode()}, tls=tls)

    status, text = log_in(PASSWORD.encode())
    assert status == 200 and json.loads(text)["status"]["role"] == "active"
    assert [fetch(forwarder, path, tls=tls)[0] for path in ("/", "/state", "/users", "/history")] == [401] * 4
    with pytest.raises(ConnectionError):
        fetch(forwarder)
    assert [log_in(PASSWORD[:length].encode())[0] for length in range(1, 12)] == [401] * 10 + [429]


@pytest.mark.sanitized
def test_a_bad_certificate_is_named(new_forwarder, folder):
    secrets, forwarder = make_secrets(folder, "page"), new_forwarder({})
    for wrong, words in (
        ({"certificate_file": secrets["password_file"]}, "are not a certificate and its key"),
        ({"key_file": make_secrets(folder, "other")["key_file"]}, "are not a certificate and its key"),
        ({"certificate_file": str(folder / "missing.crt")}, "web.certificate_file"),
    ):
        assert words in refusal(forwarder, {**secrets, **wrong})
