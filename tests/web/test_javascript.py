import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.daemons import wait_for

ROOT = Path(__file__).parents[2]
SCENARIOS = ROOT / "tests/web/js/scenarios.js"

needs_node = pytest.mark.skipif(not shutil.which("node"), reason="Node is not installed")


def start_node(socket, script):
    """The script imports the client by its package's name, as its users do."""
    return subprocess.Popen(
        [
            "node",
            "--experimental-websocket",
            "--input-type=module",
            "-e",
            f'import * as peerd from "peerd";\n{script}',
        ],
        cwd=ROOT / "clients/js",
        env=os.environ | {"PEERD_SOCKET": str(socket)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )


def printed(process):
    with process:
        try:
            return json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()


def check(outcomes):
    assert len(outcomes) == SCENARIOS.read_text().count('  async "')
    assert {name: outcome for name, outcome in outcomes.items() if outcome != "passed"} == {}


@needs_node
@pytest.mark.parametrize("options", ["{}", "{ reconnect: true }"])
def test_the_client_works_in_node(host, options):
    outcomes = f"JSON.stringify(await run(peerd, {options}))"
    script = f'import {{ run }} from "{SCENARIOS.as_uri()}"; console.log({outcomes});'
    check(printed(start_node(host.socket, script)))


def test_the_client_works_in_a_browser(host, browser):
    page = browser.open(host)
    page.route("**/scenarios.js", lambda route: route.fulfill(path=SCENARIOS))
    script = "async (token) => (await import('/scenarios.js')).run(await import('/client/index.js'), {token})"
    check(page.evaluate(script, browser.web(host).token))


@pytest.mark.skipif(not shutil.which("tsc"), reason="TypeScript is not installed")
def test_the_types_fit_the_scenarios():
    options = "--noEmit --strict --allowJs --checkJs --skipDefaultLibCheck --target es2022 --module nodenext"
    done = subprocess.run(["tsc", *options.split(), SCENARIOS], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@needs_node
def test_a_lost_or_absent_daemon_is_a_clear_error(daemon):
    script = """
        const describe = (error) => [error.code, error.inDoubt, error.message];
        const lost = await (await peerd.connect()).take(["job"]).catch(describe);
        console.log(JSON.stringify([lost, await peerd.connect().catch(describe)]));
    """
    process = start_node(daemon.socket, script)
    wait_for(lambda: daemon.stats()["waiters"] == 1)
    daemon.stop()
    lost, absent = printed(process)
    assert lost[:2] == ["no_daemon", True]
    assert absent[:2] == ["no_daemon", False]
    assert f"no daemon is running at {daemon.socket}" in absent[2]


@needs_node
def test_a_stream_that_nobody_reads_ends_with_full(host):
    script = """
        const client = await peerd.connect();
        for (let n = 0; n < 7; n++) await client.out([new Uint8Array(12 * 2 ** 20)], { keep: "memory" });
        const unread = client.scan();
        while ((await client.call("inspect")).clients.open_requests);
        console.log(JSON.stringify(await unread.toArray().catch((error) => error.code)));
        for (let n = 0; n < 7; n++) await client.take([peerd.any()]);
        await client.close();
    """
    assert printed(start_node(host.socket, script)) == "full"
