// Painting one layer of a plane: "before", "after" or "std".
// A camera maps the picture's pixels to the canvas: {x, y, scale}, in the canvas's own pixels.

const CURVE_COLOURS = { before: "#aab2bf", after: "#ffb347", std: "#ffb34755" };
const FRAME_COLOUR = "#ffd479";
const REGION_COLOUR = "#6fd3ff";

/** The pieces of a plane, with their pictures decoded. */
async function decoded(view, plane) {
  if (view.isSignal) return plane.pieces;
  const load = async ([layer, url]) => {
    const image = new Image();
    await new Promise((resolve) => Object.assign(image, { onload: resolve, onerror: resolve, src: url }));
    return [layer, image];
  };
  return Promise.all(plane.pieces.map(async (piece) => Object.fromEntries(await Promise.all(Object.entries(piece).map(load)))));
}

/** Left, top, width and height on the canvas. A signal fills its height. */
function placed(context, view, camera, box) {
  const [left, width] = [camera.x + box.x * camera.scale, box.width * camera.scale];
  if (view.isSignal) return [left, 0, width, context.canvas.height];
  return [left, camera.y + box.y * camera.scale, width, box.height * camera.scale];
}

function clipped(context, rectangle, paint) {
  context.save();
  context.beginPath();
  context.rect(...rectangle);
  context.clip();
  paint();
  context.restore();
}

/** The overview, and over it the crops, each in its place. */
function drawLayer(context, view, camera, pieces, layer) {
  pieces.forEach((piece, number) => {
    const rectangle = placed(context, view, camera, view.boxes[number]);
    const step = number === 0 ? view.step : 1;
    clipped(context, rectangle, () => {
      if (view.isSignal) drawSignal(context, piece, layer, rectangle, step * camera.scale);
      else drawPicture(context, piece[layer], rectangle, step * camera.scale, step > 1);
    });
  });
}

function drawPicture(context, image, [left, top], size, isShrunk) {
  // True pixels stay square, unless they would come out visibly uneven.
  context.imageSmoothingEnabled = isShrunk || (size < 3 && !Number.isInteger(size));
  context.imageSmoothingQuality = size < 1 ? "high" : "low";
  context.drawImage(image, left, top, image.width * size, image.height * size);
}

/** By adding the canvas to itself, since Safari's canvas has no filters. */
function brighten(context, stops) {
  context.globalCompositeOperation = "lighter";
  for (let left = stops; left > 0; left--) {
    context.globalAlpha = 2 ** Math.min(left, 1) - 1;
    context.drawImage(context.canvas, 0, 0);
  }
}

function drawSignal(context, piece, layer, rectangle, size) {
  const [left, , , height] = rectangle;
  const values = layer === "before" ? piece.before : piece.after;
  const level = (value) => height * (0.92 - (0.8 * value) / report.steps);
  const first = Math.max(0, Math.floor(-left / size) - 1);
  const last = Math.min(values.length, Math.ceil((context.canvas.width - left) / size) + 1);
  context.clearRect(...rectangle);
  context.fillStyle = CURVE_COLOURS.std;
  context.beginPath();
  for (let at = first; at < last; at++) {
    if (values[at] === null) continue;
    const x = left + (at + 0.5) * size;
    if (values[at - 1] === null) context.moveTo(x, level(values[at]));
    context.lineTo(x, level(values[at]));
    if (layer === "std") {
      const top = level(values[at] + piece.std[at]);
      context.fillRect(x - size / 2, top, size, level(values[at] - piece.std[at]) - top);
    }
  }
  context.strokeStyle = CURVE_COLOURS[layer === "before" ? "before" : "after"];
  context.lineWidth = 1.5 * devicePixelRatio;
  context.lineJoin = "round";
  context.stroke();
}

/** Around the crops, and around the region where the blur was estimated. */
function drawFrames(context, view, camera) {
  const unit = devicePixelRatio;
  const frames = view.boxes.slice(1).map((box, number) => [box, String(number + 1), FRAME_COLOUR, 0]);
  if (view.region) frames.push([view.region, "Region", REGION_COLOUR, 1]);
  context.font = `600 ${12 * unit}px system-ui, sans-serif`;
  context.lineWidth = unit;
  for (const [box, label, colour, isAtFoot] of frames) {
    const [left, top, width, height] = placed(context, view, camera, box);
    const labelTop = top + isAtFoot * (height - 17 * unit);
    context.strokeStyle = context.fillStyle = colour;
    context.strokeRect(left - unit / 2, top - unit / 2, width + unit, height + unit);
    context.fillRect(left, labelTop, context.measureText(label).width + 8 * unit, 17 * unit);
    context.fillStyle = "#000";
    context.fillText(label, left + 4 * unit, labelTop + 13 * unit);
  }
}
