"use strict";

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

/** Puts an article's figures under one slider. `zoom` is in the screen's own pixels for each of the figure's. */
function addViewer(article) {
  const views = [...article.querySelectorAll("figure")].map((figure) => {
    figure.remove();
    const [caption, before, after] = figure.children;
    const { width, height, left, top, reduction } = figure.dataset;
    const place = { size: [+width, +height], corner: [+left, +top], reduction: +reduction };
    return { label: caption.textContent, before, after, transparent: figure.matches(".transparent"), ...place };
  });
  if (!views.length) return;
  const viewer = document.querySelector("template").content.firstElementChild.cloneNode(true);
  article.querySelector(".facts").before(viewer);
  const [menu, stage, slider, readout, divider] = ["select", ".stage", "input", "output", ".divider"].map(
    (selector) => viewer.querySelector(selector),
  );
  const fingers = new Map();
  let view, centre, zoom;

  const room = () => [stage.clientWidth, stage.clientHeight].map((side) => side * devicePixelRatio);
  const fit = () => Math.min(...room().map((side, axis) => side / view.size[axis]));

  function draw() {
    const scale = zoom ?? fit();
    const halves = room().map((side) => side / 2 / scale);
    centre = view.size.map((side, axis) =>
      2 * halves[axis] >= side ? side / 2 : clamp(centre[axis], halves[axis], side - halves[axis]),
    );
    // A transform, because positions and sizes may be rounded to CSS pixels, which are coarser than the screen's.
    const corner = halves.map((half, axis) => `${Math.round((half - centre[axis]) * scale) / devicePixelRatio}px`);
    const [width, height] = view.size.map((side) => `${side}px`);
    const transform = `translate(${corner}) scale(${scale / devicePixelRatio})`;
    for (const image of [view.before, view.after]) Object.assign(image.style, { width, height, transform });
    stage.classList.toggle("magnified", scale >= 2 || scale === 1);
    stage.classList.toggle("zoomed", scale > fit());
    stage.style.setProperty("--split", `${slider.value}%`);
    readout.value = `${Math.round((100 * scale) / view.reduction)}%`;
  }

  function choose() {
    view = views[menu.selectedIndex];
    [centre, zoom] = [view.size.map((side) => side / 2), null];
    stage.style.aspectRatio = view.size.join(" / ");
    stage.classList.toggle("transparent", view.transparent);
    [view.after, view.before].forEach((image, index) => {
      stage.children[index].replaceChildren(stage.children[index].querySelector(".label"), image);
    });
    if (stage.clientWidth) draw();
  }

  function move(...by) {
    centre = centre.map((at, axis) => at - (by[axis] * devicePixelRatio) / (zoom ?? fit()));
  }

  /** The point under `at`, in the window's coordinates, stays where it is. */
  function zoomBy(factor, at) {
    const box = stage.getBoundingClientRect();
    const offset = at ? [at[0] - box.x - box.width / 2, at[1] - box.y - box.height / 2] : [0, 0];
    move(-offset[0], -offset[1]);
    zoom = clamp((zoom ?? fit()) * factor, Math.min(1, fit()), Math.max(32, fit()));
    move(...offset);
  }

  /** An overview has no real pixels, so the detail that is nearest to its middle is shown in its place. */
  function realPixels() {
    if (view.reduction > 1) {
      const gap = ({ corner, size }) =>
        Math.hypot(...centre.map((at, axis) => at * view.reduction - corner[axis] - size[axis] / 2));
      const gaps = views.map((one) => (one.reduction > 1 ? Infinity : gap(one)));
      menu.selectedIndex = gaps.indexOf(Math.min(...gaps));
      choose();
    }
    zoom = 1;
  }

  const keys = new Map([
    ["0", () => (zoom = null)],
    ["1", realPixels],
    ["+", () => zoomBy(2)],
    ["=", () => zoomBy(2)],
    ["-", () => zoomBy(0.5)],
    ["ArrowLeft", () => move(40, 0)],
    ["ArrowRight", () => move(-40, 0)],
    ["ArrowUp", () => move(0, 40)],
    ["ArrowDown", () => move(0, -40)],
  ]);

  function on(target, type, act) {
    const listener = (event) => {
      act(event);
      if (stage.clientWidth) draw();
    };
    target.addEventListener(type, listener, { passive: false });
  }

  on(viewer, "click", (event) => keys.get(event.target.dataset.key)?.());
  on(document, "keydown", (event) => {
    if (article.hidden || event.ctrlKey || event.metaKey || event.altKey || !keys.has(event.key)) return;
    // Arrows belong to the slider or the menu that has the focus, and scroll the page until the picture is zoomed.
    const elsewhere = [slider, menu].includes(event.target) || !stage.classList.contains("zoomed");
    if (event.key.startsWith("Arrow") && elsewhere) return;
    keys.get(event.key)();
    event.preventDefault();
  });
  on(stage, "wheel", (event) => {
    const [across, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 40 : 1));
    const before = `${centre}`;
    // A pinch on a trackpad arrives as the wheel with Ctrl. Otherwise the picture moves until it ends, and then the page.
    if (event.ctrlKey || event.metaKey) zoomBy(2 ** clamp(-down / 100, -1, 1), [event.clientX, event.clientY]);
    else move(-across, -down);
    draw();
    if (event.ctrlKey || event.metaKey || `${centre}` !== before) event.preventDefault();
  });
  on(stage, "pointerdown", (event) => {
    stage.setPointerCapture(event.pointerId);
    // A finger must start on the line to move it, or each swipe down the page would.
    const slides = event.target === divider || (event.pointerType !== "touch" && !stage.classList.contains("zoomed"));
    fingers.set(event.pointerId, { at: [event.clientX, event.clientY], slides });
  });
  stage.addEventListener("pointermove", (event) => {
    const finger = fingers.get(event.pointerId);
    if (!finger) return;
    const [from, to] = [finger.at, [event.clientX, event.clientY]];
    const other = [...fingers.values()].find((one) => one !== finger);
    finger.at = to;
    if (other) {
      const gap = (at) => Math.max(1, Math.hypot(at[0] - other.at[0], at[1] - other.at[1]));
      finger.slides = other.slides = false;
      const middle = (at) => at.map((value, axis) => (value + other.at[axis]) / 2);
      zoomBy(gap(to) / gap(from), middle(from));
      move((to[0] - from[0]) / 2, (to[1] - from[1]) / 2);
    } else if (finger.slides) {
      slider.value = (100 * (to[0] - stage.getBoundingClientRect().x)) / stage.clientWidth;
    } else {
      move(to[0] - from[0], to[1] - from[1]);
    }
    draw();
  });
  on(stage, "lostpointercapture", (event) => fingers.delete(event.pointerId));
  slider.addEventListener("input", draw);
  menu.addEventListener("change", choose);
  new ResizeObserver(() => stage.clientWidth && draw()).observe(stage);

  menu.append(...views.map(({ label }) => new Option(label)));
  menu.hidden = views.length === 1;
  choose();
}

/** Shows the article that the address names, or else the first that has a picture. */
function showChosen() {
  const articles = [...document.querySelectorAll("article")];
  const named = articles.find((article) => `#${article.id}` === location.hash);
  const chosen = named ?? articles.find((article) => article.querySelector("figure, .viewer")) ?? articles[0];
  for (const article of articles) article.hidden = article !== chosen;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${chosen.id}` ? "page" : null;
  addViewer(chosen);
}

addEventListener("hashchange", showChosen);
showChosen();
