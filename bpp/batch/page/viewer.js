"use strict";

const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

/** Puts an article's figures under one slider. `zoom` is in the screen's own pixels for each of the picture's. */
function addViewer(article) {
  const views = [...article.querySelectorAll("figure")].map((figure) => {
    figure.remove();
    const [caption, before, after] = figure.children;
    return { label: caption.textContent, before, after, size: [+figure.dataset.width, +figure.dataset.height] };
  });
  if (!views.length) return;
  const viewer = document.querySelector("template").content.firstElementChild.cloneNode(true);
  article.querySelector("h1").after(viewer);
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
    readout.value = `${Math.round(100 * scale)}%`;
  }

  function choose() {
    view = views[menu.selectedIndex];
    [centre, zoom] = [view.size.map((side) => side / 2), null];
    stage.style.aspectRatio = view.size.join(" / ");
    stage.children[0].replaceChildren(view.after);
    stage.children[1].replaceChildren(view.before);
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

  const keys = new Map([
    ["0", () => (zoom = null)],
    ["1", () => (zoom = 1)],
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
      draw();
    };
    target.addEventListener(type, listener, { passive: false });
  }

  on(viewer, "click", (event) => keys.get(event.target.dataset.key)?.());
  on(viewer, "keydown", (event) => {
    const elsewhere = event.key.startsWith("Arrow") && event.target !== stage;
    if (elsewhere || event.ctrlKey || event.metaKey || event.altKey || !keys.has(event.key)) return;
    keys.get(event.key)();
    event.preventDefault();
  });
  on(stage, "wheel", (event) => {
    if (event.deltaY > 0 && !stage.classList.contains("zoomed")) return; // the page scrolls instead
    zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 8 : 300)), [event.clientX, event.clientY]);
    event.preventDefault();
  });
  on(stage, "pointerdown", (event) => {
    stage.setPointerCapture(event.pointerId);
    const slides = event.target === divider || !stage.classList.contains("zoomed");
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
      zoomBy(gap(to) / gap(from), other.at);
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
