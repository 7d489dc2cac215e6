// Filling the page from its entries. Whatever comes from them is set as text, never as markup.

const part = (id) => document.getElementById(id);
const report = JSON.parse(part("report").textContent);
const viewer = new Viewer(part("canvas"), showViewerState);
/** Called when the viewer has moved. */
let updateRegionCommand = () => {};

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

function command(text) {
  const code = make("code", "", ...words(text));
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
  part("right-tag").textContent = rightLayer === "std" ? "Error bars" : "After";
  part("errors").setAttribute("aria-pressed", rightLayer === "std");
  part("legend").hidden = rightLayer !== "std";
  part("shrunk-tag").textContent = `Shrunk ${view.step} times outside the frames`;
  part("shrunk-tag").hidden = view.step === 1 || !viewer.canPan || scale * view.step <= 1;
  updateRegionCommand();
}

function showPlane(view, places) {
  const plane = view.planes[view.axes.reduce((number, axis, at) => number * axis.labels.length + places[at], 0)];
  const [low, high] = plane.levels.after.map(rounded);
  const range = view.isSignal ? `from ${low} to ${high}` : `from black at ${low} to white at ${high}`;
  const stretch = plane.isStretched ? ", stretched (asinh) to show faint parts" : "";
  const gaps = plane.hasGaps && !view.isSignal ? " Pixels without a value are black." : "";
  part("levels").textContent = `Before and after share one scale, ${range}${stretch}.${gaps}`;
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
  return make("label", "", axis.name, input, label);
}

function showPictures(view) {
  part("comparison").hidden = part("blur").hidden = !view;
  part("no-pictures").hidden = Boolean(view);
  if (!view) return viewer.open(null);
  const [frame, ...crops] = view.boxes;
  const places = view.axes.map((axis) => axis.start);
  const mover = (at) => (place) => {
    places[at] = place;
    showPlane(view, places);
  };
  part("stage").style.setProperty("--aspect", view.isSignal ? 2.5 : frame.width / frame.height);
  part("legend-text").textContent = view.isSignal
    ? "The band is one standard deviation to either side of the result."
    : "The standard deviation of each restored pixel, in the image's units:";
  part("ramp").parentElement.hidden = view.isSignal;
  fill("details", crops.map((box, at) => button(String(at + 1), () => viewer.centreOn(box))));
  fill("sliders", view.axes.map((axis, at) => slider(axis, mover(at))));
  fill("reductions", view.reductions.map((sentence) => `${sentence} `));
  viewer.open(view);
  showPlane(view, places);
}

function candidateCard(candidate, at, entry) {
  const title = make("h3", "", `Candidate ${at + 1}`, candidate.isChosen ? make("span", "label", "Chosen") : "");
  const about = [`Predicted gain ${decibels(candidate.gain)}`, `Tone curve: ${candidate.curve}`];
  return make(
    "li",
    candidate.isChosen ? "chosen" : "",
    make("div", "psfs", ...(entry.pictures?.candidates[at] ?? []).map(psfFigure)),
    make("div", "", title, make("p", "", candidate.origin), ...about.map((line) => make("p", "quiet", line))),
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
  if (entry.pictures && entry.regionCommand.length) {
    const region = variant(["Estimate the blur only in the part that is in sight above. Zoom to a face or a sign first.", ""]);
    region.id = "region";
    updateRegionCommand = () => {
      const { x, y, width, height } = viewer.visible;
      region.querySelector("code").replaceChildren(...words(entry.regionCommand.join([x, y, width, height].join(","))));
    };
    variants.push(region);
  }
  fill("candidates", (entry.candidates ?? []).map((candidate, at) => candidateCard(candidate, at, entry)), "choices");
  fill("variants", variants, "again");
  for (const element of document.querySelectorAll(".how")) element.textContent = entry.how;
}

function showEntry(entry) {
  Object.assign(document.querySelector("main"), { hidden: false }).dataset.kind = entry.kind;
  for (const key of ["name", "label", "sentence"]) part(key).textContent = entry[key];
  fill("notes", entry.notes.map((note) => make("li", "", note)));
  fill("facts", (entry.facts ?? []).flatMap(([heading, text]) => [make("dt", "", heading), make("dd", "", text)]), "result");
  showCommands(entry);
  showPictures(entry.pictures);
  part("files").querySelectorAll("button").forEach((item, at) => item.setAttribute("aria-current", report.entries[at] === entry));
}

function listItem(entry) {
  const source = entry.pictures?.thumbnail;
  const thumbnail = source ? Object.assign(make("img", "thumbnail"), { src: source, alt: "" }) : make("span", "thumbnail");
  const standing = make("span", "standing", entry.label, entry.gain ? ` · ${decibels(entry.gain)}` : "");
  const item = make("button", "", thumbnail, make("span", "", make("span", "name", entry.name), standing));
  Object.assign(item, { title: entry.name, onclick: () => showEntry(entry) }).dataset.kind = entry.kind;
  return make("li", "", item);
}

function showBatch(entries) {
  const counts = new Map();
  for (const { label } of entries) counts.set(label, (counts.get(label) ?? 0) + 1);
  part("batch").hidden = false;
  part("batch-title").textContent = `${entries.length.toLocaleString("en")} files, doubtful first`;
  part("batch-counts").textContent = [...counts].map(([label, count]) => `${count} ${label.toLowerCase()}`).join(", ");
  for (const entry of entries) part("files").append(listItem(entry));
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
