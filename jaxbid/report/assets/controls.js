// The mouse, fingers and keys, as orders to a viewer.

const ZOOM_STEP = Math.SQRT2;
const PAN_STEP = 60;
const SPLIT_STEP = 0.02;
// How far a finger goes before its direction is known.
const SLOP = 10;

function onStage(viewer, event) {
  const { left, top } = viewer.canvas.getBoundingClientRect();
  return [event.clientX - left, event.clientY - top];
}

/** Keys with a modifier stay the browser's. */
function onKeys(element, actions) {
  element.addEventListener("keydown", (event) => {
    const isBrowsers = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
    if (isBrowsers || !Object.hasOwn(actions, event.key)) return;
    event.preventDefault();
    actions[event.key]();
  });
}

/** One pointer pans, or moves the divider if it began there or there is nothing to pan. Two pinch. */
function controlByPointers(viewer, stage, divider) {
  const pointers = new Map();
  let isSplitting = false;
  /** Where a finger came down, for as long as it may mean to scroll the page. */
  let landing = null;
  const middle = () => [0, 1].map((axis) => [...pointers.values()].reduce((sum, at) => sum + at[axis], 0) / pointers.size);
  const spread = () => {
    const [first, second] = pointers.values();
    return second ? Math.hypot(first[0] - second[0], first[1] - second[1]) || 1 : 1;
  };

  stage.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    stage.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, onStage(viewer, event));
    isSplitting = pointers.size === 1 && (event.target === divider || !viewer.canPan);
    landing = event.pointerType === "mouse" ? null : onStage(viewer, event);
  });
  stage.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const [from, apart] = [middle(), spread()];
    pointers.set(event.pointerId, onStage(viewer, event));
    const to = middle();
    if (isSplitting && landing) {
      const [across, down] = to.map((at, axis) => Math.abs(at - landing[axis]));
      if (across < Math.max(SLOP, 1.5 * down)) return;
      landing = null;
    }
    if (isSplitting) return viewer.splitAt(to[0] / viewer.width);
    if (pointers.size > 1) viewer.zoomTo((viewer.scale * spread()) / apart, ...from);
    viewer.panBy(to[0] - from[0], to[1] - from[1]);
  });
  for (const type of ["pointerup", "pointercancel"]) {
    stage.addEventListener(type, (event) => pointers.delete(event.pointerId));
  }
  stage.addEventListener("dblclick", (event) => {
    if (viewer.canPan) viewer.fit();
    else viewer.zoomTo(Math.max(1, 2 * viewer.fitScale), ...onStage(viewer, event));
  });
  stage.addEventListener(
    "wheel",
    (event) => {
      // The wheel alone scrolls the page, and leaves the view for the region's command. A trackpad's pinch holds Ctrl.
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      // A pinch comes in many small steps, and a wheel in a few large ones.
      const pixels = clamp(event.deltaY * (event.deltaMode ? 30 : 1), -35, 35);
      const scale = viewer.scale * Math.exp(-pixels / 100);
      viewer.zoomTo(Math.max(scale, Math.min(viewer.scale, viewer.fitScale)), ...onStage(viewer, event));
    },
    { passive: false },
  );
}

function controlByKeys(viewer, stage, divider) {
  const zoom = (factor) => () => viewer.zoomTo(viewer.scale * factor);
  const nudge = (steps) => () => viewer.splitAt(viewer.split + steps * SPLIT_STEP);
  onKeys(stage, {
    "+": zoom(ZOOM_STEP),
    "=": zoom(ZOOM_STEP),
    "-": zoom(1 / ZOOM_STEP),
    0: () => viewer.fit(),
    1: () => showActualSize(viewer),
    "[": nudge(-1),
    "]": nudge(1),
  });
  onKeys(viewer.canvas, {
    ArrowLeft: () => viewer.panBy(PAN_STEP, 0),
    ArrowRight: () => viewer.panBy(-PAN_STEP, 0),
    ArrowUp: () => viewer.panBy(0, PAN_STEP),
    ArrowDown: () => viewer.panBy(0, -PAN_STEP),
  });
  onKeys(divider, {
    ArrowLeft: nudge(-1),
    ArrowDown: nudge(-1),
    ArrowRight: nudge(1),
    ArrowUp: nudge(1),
    PageDown: nudge(-5),
    PageUp: nudge(5),
    Home: () => viewer.splitAt(0),
    End: () => viewer.splitAt(1),
  });
}

/** Of a shrunken picture only the crops have all their pixels, so this goes to the nearest. */
function showActualSize(viewer) {
  const seen = viewer.visible;
  const distance = (box) =>
    Math.hypot(box.x + box.width / 2 - seen.x - seen.width / 2, box.y + box.height / 2 - seen.y - seen.height / 2);
  const [nearest] = viewer.view.boxes.slice(1).sort((first, second) => distance(first) - distance(second));
  if (nearest) viewer.centreOn(nearest);
  else viewer.zoomTo(1);
}
