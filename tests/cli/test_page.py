"""The page of --compare, in a real browser."""

import base64
import re
import shlex
import shutil
import subprocess
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from bpp.batch.page import write
from bpp.batch.page.command import quoted
from bpp.batch.page.views import Side
from bpp.images.picture import Picture
from tests.helpers import finish, photo, save, script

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
    shot = stage.screenshot(style=".divider, .label { opacity: 0 } .stage { outline: none !important }")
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
    page.keyboard.down("Control")
    page.mouse.wheel(0, -100)
    page.keyboard.up("Control")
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
    repeated = [str(word) for word in arguments if word != "--skip-existing"]
    assert shlex.split(page.locator("code").inner_text())[3:] == [*repeated, "--overwrite"]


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
    assert np.ptp(before) > 250 and "Z 1 of 2" in Path("page.html").read_text()
    for shown, stack in ((before, planes[:, 4:24, 8:28]), (after, tifffile.imread("restored/a.tif"))):
        assert min(np.abs(shown - 255 * ((plane - low) / (high - low)).clip(0, 1)).max() for plane in stack) < 0.6


@pytest.mark.parametrize(("height", "width", "zoom"), [(500, 700, 1), (200, 300, 2), (3, 40_000, 1)])
def test_a_large_picture_keeps_to_its_share_and_shows_what_changed(height, width, zoom):
    before = np.random.default_rng(0).integers(0, 256, (height, width, 3), np.uint8)
    after = enlarged(before, zoom)
    after[:, -20:] = 255
    shown = write.show(Side(Picture(before), 255), Side(Picture(after), 255), share=250_000)
    write.write_page(Path("page.html"), [write.Section("a", shown, None)], "")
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


@pytest.mark.parametrize("key", ["Home", "End", None])
def test_each_label_lies_on_the_pixels_that_it_names(sides, visit, key):
    page = visit()
    page.add_style_tag(content=".stage { position: fixed; top: 400px; left: 16px; width: 400px }")
    if key:
        page.get_by_role("slider").press(key)
    page.add_style_tag(content=".label { pointer-events: auto }")
    shown, visible = on_screen(page), []
    for name, side in zip(("Before", "After"), sides, strict=True):
        box = page.get_by_text(name, exact=True).bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        if page.evaluate("([x, y]) => document.elementFromPoint(x, y).textContent", [x, y]) == name:
            under = np.s_[:200, int(x) - 26 : int(x) - 6]
            assert np.array_equal(shown[under], enlarged(side, 4)[under])
            visible.append(name)
    assert visible == {"Home": ["After"], "End": ["Before"], None: ["Before", "After"]}[key]


def test_a_dark_logo_shows_over_a_chequerboard(cli, visit):
    logo = np.zeros((50, 100, 4), np.uint8)
    logo[20:30, :, 3] = 255
    assert cli("--image", save(Path("a.png"), logo), *QUICK).status == 0
    page = visit()
    page.add_style_tag(content=".stage { position: fixed; top: 400px; left: 16px; width: 400px }")
    shown = on_screen(page)
    for half in (np.s_[:200], np.s_[200:]):
        assert not shown[80:120, half].any() and set(shown[:80, half].ravel()) == {0x99, 0xCC}


@pytest.mark.slow
def test_the_command_repeats_the_run_in_a_shell(visit, tmp_path):
    name = "it's $HOME; a.png"
    save(Path(name), photo(16, 16))
    Path("c.yaml").write_text("resume: true")
    arguments = ("--image", name, "--skip-existing", "yes", "--config", "c.yaml", *QUICK)
    assert finish(script("restore.py", *arguments, cwd=tmp_path))[0] == 0
    output = Path("restored", name)
    first, made = output.read_bytes(), output.stat().st_mtime_ns
    subprocess.run(visit().locator("code").inner_text(), shell=True, check=True)
    assert output.read_bytes() == first and output.stat().st_mtime_ns > made


def test_windows_shells_get_their_own_quoting():
    words = ["python", "a b&c%x%.png", "it's $x"]
    assert quoted(words, "cmd") == """python ^"a b^&c^%x^%.png^" ^"it's $x^\""""
    assert quoted(words, "powershell") == "& 'python' 'a b&c%x%.png' 'it''s $x'"


def test_keys_need_no_click_and_the_wheel_scrolls_the_page_unless_the_picture_can_move(sides, visit):
    page = visit(viewport={"width": 432, "height": 420})
    page.locator(".stage").hover(position={"x": 50, "y": 50})
    page.mouse.wheel(0, 30)
    page.wait_for_function("() => scrollY > 0")
    page.mouse.wheel(0, -300)
    page.wait_for_function("() => scrollY == 0")
    expect(page.locator("output")).to_have_text("400%")
    page.keyboard.press("+")
    expect(page.locator("output")).to_have_text("800%")
    page.mouse.wheel(24, 100)
    expect(page.locator(".top img")).to_have_attribute("style", re.compile(r"translate\(-224px, -200px"))
    assert page.evaluate("scrollY") == 0
    page.mouse.wheel(0, 30)
    page.wait_for_function("() => scrollY > 0")


def test_a_swipe_leaves_the_line_and_two_fingers_pan(sides, visit):
    page = visit(has_touch=True, is_mobile=True)
    page.add_style_tag(content=".stage { position: fixed; top: 400px; left: 16px; width: 400px }")
    session = page.context.new_cdp_session(page)

    def swipe(start, end):
        for kind, columns in (("touchStart", start), ("touchMove", end), ("touchEnd", ())):
            points = [{"x": x, "y": 500, "id": number} for number, x in enumerate(columns)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    swipe([60], [140])
    page.keyboard.press("+")
    swipe([100, 300], [140, 340])
    expect(page.locator(".top img")).to_have_attribute("style", re.compile(r"translate\(-160px, -100px"))
    expect(page.get_by_role("slider")).to_have_value("50")


def test_an_overview_gives_its_true_scale_and_real_pixels_are_a_details(visit):
    picture = Picture(np.random.default_rng(0).integers(0, 256, (600, 1200, 3), np.uint8))
    shown = write.show(Side(picture, 255), Side(picture, 255), share=250_000)
    write.write_page(Path("page.html"), [write.Section("a", shown, None)], "")
    page = visit()
    expect(page.locator("output")).to_have_text("33%")  # 400 px for 1200
    page.get_by_role("button", name="Real pixels").click()
    expect(page.locator("output")).to_have_text("100%")
    assert shown.views[page.locator("select").evaluate("menu => menu.selectedIndex")].reduction == 1


def test_small_pictures_leave_their_share_to_a_large_one():
    shares = write.shares_of_page({"large": 2e7, **{str(number): 2 * 32**2 for number in range(40)}})
    assert shares["large"] > 18e6 and sum(shares.values()) <= 20e6


def test_a_result_is_never_paired_with_another_crop(cli):
    arguments = ("--image", save(Path("a.png"), photo(32, 32)), *QUICK, "--skip-existing")
    cli(*arguments, "--crop", "0,0,16,16")
    Path("page.html").unlink()
    assert (cli(*arguments, "--crop", "16,16,16,16").status, Path("page.html").exists()) == (2, False)
    assert cli(*arguments, "--crop", "0,0,16,16", "--strength", 2).status == 0
    assert np.array_equal(pictures_in("page.html")[0], photo(16, 16))
    assert "with other settings" in Path("page.html").read_text()


def test_the_stretch_and_the_plane_stand_above_the_picture_and_numbers_are_rounded(cli, visit):
    planes = np.stack([photo(32, 32, "camera") * factor for factor in (1, 3.0, 2)]).astype(np.uint16)
    tifffile.imwrite("a.tif", planes, photometric="minisblack", metadata={"axes": "TYX"})
    cli("--image", "a.tif", *QUICK, "--noise-level", "1/8500", "--strength", 1 / 3, "--max-sweeps", 1)
    page = visit()
    notes, text = page.locator(".notes"), page.locator(".facts").inner_text()
    assert "time 3 of 3" in notes.inner_text() and "as black" in notes.inner_text()  # the second is a flash
    assert notes.bounding_box()["y"] < page.locator(".stage").bounding_box()["y"] < 400
    assert "0.0001176\n" in text and "0.3333\n" in text and "1 sweep," in text
