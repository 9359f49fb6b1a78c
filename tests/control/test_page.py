"""The live page, in headless Chromium."""

import json
import shutil

import pytest

import now
from now.control.dashboard import Entry, serve_testnet
from now.control.token import page_url

playwright = pytest.importorskip("playwright.async_api", reason="needs the playwright package")
CHROMIUM = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium or google-chrome on PATH")

MARKUP = '<img src=x onerror="document.title=1">'
QUOTED = json.dumps(MARKUP)
expect = playwright.expect
expect.set_options(timeout=60_000)


@pytest.fixture
async def page():
    """A tab in which no script may fail, and from which nothing may be asked of another host."""
    errors, requests = [], []
    async with playwright.async_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        browser = await driver.chromium.launch(executable_path=CHROMIUM, args=flags)
        tab = await browser.new_page(reduced_motion="reduce")
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("console", lambda line: "Failed to load" in line.text or errors.append(line.text))
        tab.on("request", lambda request: requests.append(request.url))
        yield tab
        await browser.close()
    assert not errors
    assert requests
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


def figure(page, name):
    return page.locator("#figures div", has_text=name).locator("dd")


async def test_a_nodes_page(page, served, founder, joiner):
    api = await served(founder(tags={"note": MARKUP}))
    await api.node.start()
    await page.goto(api.url)
    for offered, shown in (("x" * 20, "That token is wrong."), (api.token, "live")):
        await page.get_by_label("Token").fill(offered)
        await page.keyboard.press("Enter")
        await expect(page.get_by_text(shown, exact=True)).to_be_visible()

    await expect(page.locator("#details")).to_contain_text(f"note={QUOTED}")
    await expect(page.locator("img")).to_have_count(0)
    await expect(page).to_have_title(f"NOW node {api.node.id[:8]}")
    await expect(page.locator("#overlay .cluster")).to_contain_text(api.node.status().cluster)

    async with joiner(api.node.status().address, tags={MARKUP: MARKUP}) as other:
        await expect(figure(page, "members")).to_have_text("2")
        row = page.locator("#members tr", has_text=other.id[:8])
        await expect(row).to_contain_text(f"{other.status().address}{QUOTED}={QUOTED}")
        await expect(page.locator("img")).to_have_count(0)
        await expect(page.locator("#overlay .node")).to_have_count(2)
        await expect(page.locator("#events .joined")).to_contain_text(other.id[:8])
    await expect(figure(page, "state")).to_have_text("stalled")
    await expect(page.locator("#warning")).to_contain_text("a quorum")

    await page.route("**/page/view*", lambda route: route.abort())
    await expect(page.locator("#link")).to_contain_text("no answer")
    await page.unroute("**/page/view*")
    await expect(page.locator("#link")).to_have_text("live")


async def test_a_testnets_page_follows_a_split_and_a_merge(page, served):
    entries = []

    async def enrol(nodes):
        for node in nodes:
            api = await served(node)
            faulty = (
                MARKUP if not entries else None
            )  # A label only: the page believes its launcher.
            entries.append(Entry(f"n{len(entries)}", api.url, api.token, faulty))

    async def shows(net):
        """Each node is drawn inside the disc of the cluster that seats it, and listed with it."""
        await net.settle()
        clusters = {node.status().cluster: node.status() for node in net.nodes}
        await expect(page.locator("#overlay .cluster")).to_have_count(len(clusters))
        await expect(page.locator("#overlay .link")).to_have_count(len(clusters) - 1)
        for cluster, status in clusters.items():
            row = page.locator("#details tr", has_text=cluster[:8])
            await expect(row.locator(".chip")).to_have_count(len(status.members))
            for member in status.members:
                await expect(row.locator(f'[title*="{member}"]')).to_have_count(1)
            disc = await page.locator("#overlay .cluster", has_text=cluster).bounding_box()
            for member in status.members:
                mark = await page.locator("#overlay .node", has_text=member).bounding_box()
                assert 0 < mark["x"] - disc["x"] < disc["width"]
                assert 0 < mark["y"] - disc["y"] < disc["height"]

    async with now.Testnet(nodes=5, cluster_size=4) as net:
        await enrol(net.nodes)
        secret = "a+token/that=needs#quoting&more"
        async with serve_testnet(lambda: entries, token=secret) as url:
            await page.goto(page_url(url, secret))
            await shows(net)
            assert page.url == f"{url}/"
            await expect(page.locator("#overlay .faulty")).to_contain_text("n0")
            await expect(page.locator("#details .faulty")).to_have_text(f"n0 {MARKUP}")
            await expect(page.locator("img")).to_have_count(0)

            await enrol(await net.add(2))
            await expect(page.locator("#events .split")).to_have_count(1)
            await shows(net)
            await expect(page.locator("#events")).to_contain_text("n6 admitted by")
            await expect(page.locator("#events .moved").first).to_be_visible()

            for node in net.nodes[1:3]:
                await node.leave()
                await net.settle()
            remaining = net.nodes[0].status().cluster[:8]
            await expect(page.locator("#events .merged")).to_contain_text(f"into {remaining}")
            await shows(net)
            await expect(page.locator("#overlay .down")).to_have_count(2)
