"""The page of --compare, in a real browser."""

import base64
import re
import shlex
import shutil
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from bpp.batch.page import write
from bpp.batch.page.views import Side
from bpp.images.picture import Picture
from tests.helpers import photo, save

QUICK = ("--task", "denoise", "--noise-level", 0.1, "--max-sweeps", 0, "--compare", "page.html")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("there is no chromium on the PATH to open the page in")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens the page, and in the end checks that it asked for nothing else and raised nothing."""
    events, contexts = [], []

    def open_page(**options):
        contexts.append(browser.new_context(**{"viewport": {"width": 432, "height": 800}, **options}))
        page, address = contexts[-1].new_page(), Path("page.html").absolute().as_uri()
        page.on("request", lambda request: request.url.startswith((address, "data:")) or events.append(request.url))
        for kind in ("pageerror", "console", "dialog"):
            page.on(kind, lambda event: events.append(str(event)))
        page.goto(address)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert events == []


def on_screen(page):
    stage = page.locator(".stage:visible")
    stage.locator("img").evaluate_all("images => Promise.all(images.map(image => image.decode()))")
    shot = stage.screenshot(style=".divider { opacity: 0 } .stage { outline: none !important }")
    return np.array(Image.open(BytesIO(shot)).convert("RGB"))


def enlarged(picture, zoom):
    return picture.repeat(zoom, 0).repeat(zoom, 1)


def pictures_in(path):
    found = re.findall(r"data:image/png;base64,([^\"]+)", Path(path).read_text())
    return [np.array(Image.open(BytesIO(base64.b64decode(data)))) for data in found]


@pytest.fixture
def sides(cli):
    """Of 100×50, which fill the stage at four times their size."""
    before = np.random.default_rng(0).normal(photo(50, 100), 25).clip(0, 255).astype(np.uint8)
    assert cli("--image", save(Path("a.png"), before), *QUICK).status == 0
    return before, np.array(Image.open("restored/a.png"))


def split(sides, zoom, column, window=np.s_[:, :]):
    before, after = (enlarged(side, zoom)[window] for side in sides)
    return np.hstack([before[:, :column], after[:, column:]])


def test_mouse_and_keyboard_slide_zoom_and_pan_over_the_true_pixels(sides, visit):
    page = visit()
    page.add_style_tag(content=".stage { position: fixed; top: 400px; left: 16px; width: 400px }")
    assert np.array_equal(on_screen(page)[:200], split(sides, 4, 200))
    page.mouse.move(216, 500)
    page.mouse.down()
    page.mouse.move(116, 500)
    page.mouse.up()
    assert np.array_equal(on_screen(page)[:200], split(sides, 4, 100))
    page.get_by_role("button", name="Zoom in").click()
    assert np.array_equal(on_screen(page), split(sides, 8, 100, np.s_[100:300, 200:600]))
    page.mouse.move(300, 500)
    page.mouse.down()
    page.mouse.move(332, 484)
    page.mouse.up()
    page.keyboard.press("ArrowRight")
    assert np.array_equal(on_screen(page), split(sides, 8, 100, np.s_[116:316, 208:608]))
    page.mouse.wheel(0, -300)
    expect(page.locator("output")).to_have_text("1600%")
    page.get_by_role("slider").press("End")
    page.keyboard.press("1")
    assert np.array_equal(on_screen(page)[75:125, 150:250], sides[0])
    page.get_by_role("slider").press("Home")
    assert np.array_equal(on_screen(page)[75:125, 150:250], sides[1])


def test_fingers_slide_and_pinch_and_real_pixels_are_the_screens(sides, visit):
    page = visit(has_touch=True, is_mobile=True, device_scale_factor=2)
    page.add_style_tag(content=".stage { position: fixed; top: 400px; left: 16px; width: 400px }")
    session = page.context.new_cdp_session(page)

    def swipe(start, end):
        for kind, columns in (("touchStart", start), ("touchMove", end), ("touchEnd", ())):
            points = [{"x": x, "y": 500, "id": number} for number, x in enumerate(columns)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    swipe([216], [316])
    expect(page.get_by_role("slider")).to_have_value("75")
    swipe([166, 266], [116, 316])
    expect(page.locator("output")).to_have_text("1600%")
    page.get_by_role("button", name="Real pixels").tap()
    assert np.array_equal(on_screen(page)[175:225, 350:450], sides[0])
    assert page.evaluate("document.documentElement.scrollWidth") <= 432


def test_a_folder_has_a_list_and_its_names_and_command_stay_text(cli, visit):
    tag, other = "<img src=x onerror=alert(1)>.png", "it's {{7}} $(b) &amp;.png"
    save(Path("in", other), photo(16, 16))
    cli("--image", "in", *QUICK[:-2])
    save(Path("in", tag), photo(16, 24))
    Path("in/broken.png").write_bytes(Path("in", tag).read_bytes()[:60])
    arguments = ("--image", "in", f"in/{other}", "--skip-existing", *QUICK)
    Path("restored/in").mkdir()
    Path("restored", other).rename(Path("restored/in", other))
    assert cli(*arguments).status == 1
    page = visit()
    assert page.locator("nav a").all_inner_texts() == [f"in/{other}", f"in/{tag}", "in/broken.png"]
    assert "an earlier run" in page.locator("main").inner_text() and on_screen(page).any()
    page.get_by_role("link", name=tag).click()
    expect(page.locator("h1:visible")).to_have_text(f"in/{tag}")
    assert page.locator(".stage:visible img").first.evaluate("image => image.naturalWidth") == 24
    page.get_by_role("link", name="broken").click()
    expect(page.locator(".warning:visible")).to_contain_text("in/broken.png")
    assert shlex.split(page.locator("code").inner_text())[3:] == [*map(str, arguments), "--overwrite"]


def test_the_page_has_the_kernel_the_estimates_and_the_warnings(cli):
    kernel = np.array([[0, 1, 0], [0, 4, 2], [0, 0, 0]])
    np.save("k.npy", kernel)
    save(Path("a.png"), photo(32, 32))
    used = cli("--image", "a.png", "--kernel", "k.npy", "--max-sweeps", 0, "--compare", "page.html").images[0]
    assert np.array_equal(pictures_in("page.html")[2], np.rint(255 * kernel / 4))
    assert re.search(rf"{used['settings']['noise_level']}\s+<em>estimated", Path("page.html").read_text())
    cli("--image", "a.png", "--overwrite", "--max-sweeps", 0, "--compare", "page.html")
    assert re.search('class="warning">no blur was found', Path("page.html").read_text())


def test_a_dark_deep_stack_gets_one_stretch_on_both_sides(cli):
    planes = np.random.default_rng(0).poisson(100 + 2.0 * np.stack([photo(32, 32, "camera")] * 2)).astype(np.uint16)
    tifffile.imwrite("a.tif", planes, metadata={"axes": "ZYX"})
    cli("--image", "a.tif", "--task", "denoise", "--crop", "8,4,20,20", "--compare", "page.html")
    low, high = map(float, re.search(r"show (\S+) as black and (\S+) as white", Path("page.html").read_text()).groups())
    before, after = pictures_in("page.html")
    assert np.ptp(before) > 250 and "one of 2 planes" in Path("page.html").read_text()
    for shown, stack in ((before, planes[:, 4:24, 8:28]), (after, tifffile.imread("restored/a.tif"))):
        assert min(np.abs(shown - 255 * ((plane - low) / (high - low)).clip(0, 1)).max() for plane in stack) < 0.6


@pytest.mark.parametrize(("height", "width", "zoom"), [(500, 700, 1), (200, 300, 2), (3, 40_000, 1)])
def test_a_large_picture_keeps_to_its_share_and_shows_what_changed(height, width, zoom):
    before = np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)
    after = enlarged(before, zoom)
    after[:, -20:] = 255
    shown = write.show(Side(Picture(before), 255), Side(Picture(after), 255), among=1000)
    write.write_page(Path("page.html"), [write.Section("a", shown, None)], [])
    assert Path("page.html").stat().st_size < 250_000
    assert shown.views[0].label.startswith("Overview") and len(shown.views) == 5
    for view in shown.views[1:]:
        (left, top), (across, down) = map(int, re.findall(r"\d+", view.label)), view.size
        window = np.s_[top : top + down, left : left + across]
        assert np.array_equal(Image.open(BytesIO(view.after)), after[window])
        assert np.array_equal(
            enlarged(np.array(Image.open(BytesIO(view.before))), zoom), enlarged(before, zoom)[window]
        )
    assert left + across > after.shape[1] - 20


def test_only_an_earlier_page_is_replaced_without_asking(cli):
    save(Path("a.png"), photo(16, 16))
    Path("page.html").write_text("mine")
    assert "is not a page" in cli("--image", "a.png", *QUICK).err and Path("page.html").read_text() == "mine"
    assert "must end in .html" in cli("--image", "a.png", "--compare", "page.png").err
    Path("page.html").unlink()
    assert [cli("--image", "a.png", *QUICK, "--output", name).status for name in ("1.png", "2.png")] == [0, 0]
    Path("page.html").unlink()
    cli("--image", "a.png", *QUICK, "--output", "2.png", "--skip-existing")
    assert np.array_equal(pictures_in("page.html")[1], Image.open("2.png"))
