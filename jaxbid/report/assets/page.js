// Filling the page from its entries. Whatever comes from them is set as text, never as markup.

const part = (id) => document.getElementById(id);
const report = JSON.parse(part("report").textContent);
const viewer = new Viewer(part("canvas"), showViewerState);
/** Called when the viewer has moved. */
let updateRegionCommand = () => {};
/** In a list, a shorter part that all long names share is not worth leaving out. */
const LONG_NAME = 24;
const LEAST_OMISSION = 12;

function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function button(text, onClick) {
  return Object.assign(make("button", "", text), { onclick: onClick });
}

/** An element without children is hidden, or else `holder` is. */
function fill(id, children, holder = id) {
  part(id).replaceChildren(...children);
  part(holder).hidden = children.length === 0;
}

const rounded = (value) => String(Number(value.toPrecision(4)));
const decibels = (gain) => `${gain < 0 ? "−" : "+"}${Math.abs(gain).toFixed(1)} dB`;

/** So that a line breaks between the words of a command, and not at its dashes. */
function words(text) {
  return text.split(/( +)/).map((piece, at) => (at % 2 ? piece : make("span", "", piece)));
}

/** A command is text, or has a text for each shell. */
const spelled = (command) => (typeof command === "string" ? command : command[part("shell").value]);

function command(spellings) {
  const code = make("code", "", ...words(spelled(spellings)));
  const copy = button("Copy", async () => {
    getSelection().selectAllChildren(code);
    const isCopied = await navigator.clipboard?.writeText(code.textContent).then(() => true, () => false);
    copy.textContent = isCopied ? "Copied" : "Selected";
    setTimeout(() => (copy.textContent = "Copy"), 1500);
  });
  return make("div", "command", code, copy);
}

function psfFigure({ caption, size, picture, curve }) {
  const drawing = curve ? curveDrawing(curve) : Object.assign(new Image(), { src: picture, alt: caption });
  return make("figure", "", drawing, make("figcaption", "", caption, make("span", "quiet", size)));
}

function curveDrawing(values) {
  const [svg, line] = ["svg", "polyline"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", `-1 -0.1 ${values.length + 1} 1.2`);
  svg.setAttribute("preserveAspectRatio", "none");
  line.setAttribute("points", [0, ...values, 0].map((value, at) => `${at - 1},${1 - value / report.steps}`).join(" "));
  svg.append(line);
  return svg;
}

function showViewerState() {
  const { view, scale, split, rightLayer } = viewer;
  const percent = Math.round(100 * split);
  part("divider").style.left = `${100 * split}%`;
  part("divider").setAttribute("aria-valuenow", percent);
  part("divider").setAttribute("aria-valuetext", `${percent}% before`);
  part("canvas").classList.toggle("pans", viewer.canPan);
  part("zoom").textContent = `${scale < 0.1 ? (100 * scale).toPrecision(2) : Math.round(100 * scale)}%`;
  part("left-tag").hidden = split < 0.05;
  part("right-tag").hidden = split > 0.95;
  part("right-tag").textContent = rightLayer === "std" ? "Error bars" : viewer.isSingle ? "Not changed" : "After";
  part("divider").hidden = part("divider-keys").hidden = viewer.isSingle;
  part("canvas").classList.toggle("splits", !viewer.isSingle);
  part("errors").setAttribute("aria-pressed", rightLayer === "std");
  part("legend").hidden = rightLayer !== "std";
  part("shrunk-tag").textContent = `Shrunk ${view.step} times outside the frames`;
  part("shrunk-tag").hidden = view.step === 1 || !viewer.canPan || scale * view.step <= 1;
  updateRegionCommand();
}

function showLevels(view, plane, stops) {
  const [black, white] = plane.levels.after;
  const share = plane.knee ? plane.knee * Math.sinh(Math.asinh(1 / plane.knee) / 2 ** stops) : 2 ** -stops;
  const [low, high] = [black, black + share * (white - black)].map(rounded);
  const range = view.isSignal ? `from ${low} to ${high}` : `from black at ${low} to white at ${high}`;
  const stretch = plane.knee ? ", stretched (asinh) to show faint parts" : "";
  const gaps = plane.hasGaps && !view.isSignal ? " Pixels without a value are black." : "";
  const scale = viewer.isSingle ? "The scale runs" : "Before and after share one scale,";
  part("levels").textContent = `${scale} ${range}${stretch}.${gaps}`;
  part("brightness").value = stops;
  part("brightness").setAttribute("aria-valuetext", (part("factor").textContent = `× ${Number((2 ** stops).toFixed(1))}`));
  viewer.brightenBy(stops);
}

/** `brightness` has the stops of each channel. */
function showPlane(view, places, brightness) {
  const plane = view.planes[view.axes.reduce((number, axis, at) => number * axis.labels.length + places[at], 0)];
  const channel = String(places.filter((place, at) => view.axes[at].isChannel));
  part("brightness").oninput = ({ target }) => showLevels(view, plane, (brightness[channel] = target.valueAsNumber));
  showLevels(view, plane, brightness[channel] ?? 0);
  part("errors").parentElement.hidden = !plane.levels.std;
  part("legend-high").textContent = plane.levels.std ? rounded(plane.levels.std[1]) : "";
  fill("psfs", [...view.psfs[plane.psfs], ...view.otherPsfs].map(psfFigure));
  viewer.showPlane(plane);
}

function slider(axis, onMove) {
  const input = Object.assign(make("input"), { type: "range", max: axis.labels.length - 1, value: axis.start });
  const label = make("span");
  const tell = () => input.setAttribute("aria-valuetext", (label.textContent = axis.labels[input.value]));
  input.setAttribute("aria-label", axis.name);
  input.oninput = () => {
    tell();
    onMove(input.valueAsNumber);
  };
  tell();
  return make("label", "slider", axis.name, input, label);
}

function showPictures({ pictures: view, isUnchanged, candidates }) {
  part("comparison").hidden = !view;
  // The PSFs that a search gave up are among its candidates.
  part("blur").hidden = !view || (isUnchanged && candidates.length > 0);
  part("no-pictures").hidden = Boolean(view);
  if (!view) return viewer.open(null);
  const [frame, ...crops] = view.boxes;
  const places = view.axes.map((axis) => axis.start);
  const brightness = {};
  const mover = (at) => (place) => {
    places[at] = place;
    showPlane(view, places, brightness);
  };
  part("stage").style.setProperty("--aspect", view.isSignal ? 2.5 : frame.width / frame.height);
  part("legend-text").textContent = view.isSignal
    ? "The band is one standard deviation to either side of the result."
    : "The standard deviation of each restored pixel, in the image's units:";
  part("ramp").parentElement.hidden = part("brightening").hidden = view.isSignal;
  for (const id of ["comparison", "canvas"]) part(id).ariaLabel = isUnchanged ? "The picture" : "Before and after";
  fill("details", crops.map((box, at) => button(String(at + 1), () => viewer.centreOn(box))));
  fill("sliders", view.axes.map((axis, at) => slider(axis, mover(at))));
  fill("reductions", view.reductions.map((sentence) => `${sentence} `));
  viewer.open(view, isUnchanged);
  showPlane(view, places, brightness);
}

function candidateCard(candidate, at, entry) {
  const title = make("h3", "", `Candidate ${at + 1}`, candidate.isChosen ? make("span", "label", "Chosen") : "");
  return make(
    "li",
    candidate.isChosen ? "chosen" : "",
    make("div", "psfs", ...(entry.pictures?.candidates[at] ?? []).map(psfFigure)),
    make("div", "", title, make("p", "", candidate.blur), ...candidate.about.map((line) => make("p", "quiet", line))),
    candidate.isChosen ? "" : command(candidate.command),
  );
}

function showCommands(entry) {
  const variant = ([caption, text]) => make("div", "", make("h3", "", caption), command(text));
  const variants = (entry.variants ?? []).map(variant);
  if (entry.ownPage && entry.pictures?.reductions.length !== 0) {
    variants.push(variant(["The same result, with a whole page for its pictures", entry.ownPage]));
  }
  updateRegionCommand = () => {};
  if (entry.pictures && entry.regionCommand) {
    const [spellings, place] = entry.regionCommand;
    const region = Object.assign(variant(["Estimate the blur only in the part that is in sight above", ""]), { id: "region" });
    const hint = make("p", "quiet");
    region.firstChild.after(hint);
    updateRegionCommand = () => {
      const { x, y, width, height } = viewer.visible;
      const isWhole = width === viewer.frame.width && height === viewer.frame.height;
      hint.textContent = isWhole ? "Zoom to a face or a sign first." : `That is ${width} × ${height} pixels at x ${x}, y ${y}.`;
      region.lastChild.hidden = isWhole;
      region.querySelector("code").replaceChildren(...words(spelled(spellings).replaceAll(place, [x, y, width, height].join(","))));
    };
    variants.push(region);
  }
  part("advice").textContent = entry.isUnchanged
    ? "None of these blurs was removed. A command forces its candidate whatever the checks say, so judge that result by eye."
    : "If the result has ripples, or another PSF looks cleaner, try that one. A runner-up may promise more gain, at more risk.";
  fill("candidates", (entry.candidates ?? []).map((candidate, at) => candidateCard(candidate, at, entry)), "choices");
  fill("variants", variants, "again");
  for (const element of document.querySelectorAll(".how")) element.textContent = entry.how;
}

/** The choice is offered only if the shells spell a command differently. */
function showShells(entry) {
  const commands = [...(entry.candidates ?? []).map((each) => each.command), ...(entry.variants ?? []).map(([, each]) => each)];
  const spellings = [...commands, entry.ownPage, entry.regionCommand?.[0]].find((each) => each && typeof each !== "string");
  part("shells").hidden = !spellings;
  if (spellings && !part("shell").length) {
    part("shell").append(...Object.keys(spellings).map((name) => new Option(name)));
    part("shell").value = entry.shell;
  }
  part("shell").onchange = () => {
    showCommands(entry);
    updateRegionCommand();
  };
}

function showEntry(entry) {
  Object.assign(document.querySelector("main"), { hidden: false }).dataset.kind = entry.kind;
  for (const key of ["name", "label", "sentence"]) part(key).textContent = entry[key];
  fill("notes", entry.notes.map((note) => make("li", "", note)));
  fill("facts", (entry.facts ?? []).flatMap(([heading, text]) => [make("dt", "", heading), make("dd", "", text)]), "result");
  showShells(entry);
  showCommands(entry);
  showPictures(entry);
  part("files").querySelectorAll("button").forEach((item, at) => item.setAttribute("aria-current", report.entries[at] === entry));
}

/** Gives the function that leaves out the start and the end that all long names share. Nothing else is cut. */
function shortener(names) {
  // Cuts fall between words, so that a number stays whole.
  const split = (name) => name.match(/\p{N}+|[\p{L}\p{M}]+|[^]/gu);
  const long = [...new Set(names)].filter((name) => name.length > LONG_NAME).map(split);
  if (long.length < 2) return (name) => name;
  const shortest = long.reduce((least, each) => Math.min(least, each.length), Infinity);
  const shared = (place, most) => {
    let count = 0;
    while (count < most && long.every((each) => each.at(place(count)) === long[0].at(place(count)))) count++;
    return count;
  };
  const start = shared((count) => count, shortest - 1);
  const end = shared((count) => -1 - count, shortest - 1 - start);
  const omitted = (pieces) => (pieces.join("").length < LEAST_OMISSION ? pieces.join("") : "…");
  return (name) => {
    if (name.length <= LONG_NAME) return name;
    const pieces = split(name);
    return [omitted(pieces.slice(0, start)), ...pieces.slice(start, pieces.length - end), omitted(pieces.slice(pieces.length - end))].join("");
  };
}

function listItem(entry, name) {
  const source = entry.pictures?.thumbnail;
  const thumbnail = source ? Object.assign(make("img", "thumbnail"), { src: source, alt: "" }) : make("span", "thumbnail");
  const standing = make("span", "standing", entry.label, entry.gain ? ` · ${decibels(entry.gain)}` : "");
  const item = make("button", "", thumbnail, make("span", "", make("span", "name", name), standing));
  Object.assign(item, { title: entry.name, onclick: () => showEntry(entry) }).dataset.kind = entry.kind;
  return make("li", "", item);
}

function showBatch(entries) {
  const counts = new Map();
  for (const { label } of entries) counts.set(label, (counts.get(label) ?? 0) + 1);
  part("batch").hidden = false;
  part("batch-title").textContent = `${entries.length.toLocaleString("en")} files, doubtful first`;
  part("batch-counts").textContent = [...counts].map(([label, count]) => `${count} ${label.toLowerCase()}`).join(", ");
  const shortened = shortener(entries.map((entry) => entry.name));
  for (const entry of entries) part("files").append(listItem(entry, shortened(entry.name)));
  const move = (sibling) => () => {
    const item = document.activeElement.closest("li")?.[sibling]?.firstChild;
    item?.focus();
    item?.click();
  };
  onKeys(part("files"), { ArrowDown: move("nextSibling"), ArrowUp: move("previousSibling") });
}

controlByPointers(viewer, part("stage"), part("divider"));
controlByKeys(viewer, part("stage"), part("divider"));
part("zoom-in").onclick = () => viewer.zoomTo(viewer.scale * ZOOM_STEP);
part("zoom-out").onclick = () => viewer.zoomTo(viewer.scale / ZOOM_STEP);
part("fit").onclick = () => viewer.fit();
part("actual").onclick = () => showActualSize(viewer);
part("errors").onclick = () => viewer.showOnRight(viewer.rightLayer === "std" ? "after" : "std");
part("ramp").style.background = `linear-gradient(to right, ${report.heat.map((colour) => `rgb(${colour})`)})`;
for (const type of ["pointermove", "pointerdown"]) {
  part("stage").addEventListener(type, (event) => {
    const pixel = viewer.pixelAt(...onStage(viewer, event));
    part("pointer").textContent = pixel ? `x ${pixel.x}` + (viewer.view.isSignal ? "" : `, y ${pixel.y}`) : "";
  });
}

if (report.entries.length > 1) showBatch(report.entries);
showEntry(report.entries.find((entry) => entry.pictures) ?? report.entries[0]);
