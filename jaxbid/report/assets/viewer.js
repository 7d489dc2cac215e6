// What the stage shows: which plane, how large, where, and where the divider stands.
// Lengths are in CSS pixels, from the stage's top left corner.

const MOST_ZOOM = 32;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

class Viewer {
  view = null;
  pieces = null;
  rightLayer = "after";
  /** The divider's place, as a share of the stage's width. */
  split = 0.5;
  /** In stops, each of which doubles it. */
  brightness = 0;
  scale = 1;
  x = 0;
  y = 0;
  isFitted = true;

  constructor(canvas, onChange) {
    Object.assign(this, { canvas, onChange, context: canvas.getContext("2d") });
    new ResizeObserver(() => this.view && (this.isFitted ? this.fit() : this.panBy(0, 0))).observe(canvas.parentElement);
  }

  get width() { return this.canvas.parentElement.clientWidth; }
  get height() { return this.canvas.parentElement.clientHeight; }
  get frame() { return this.view.boxes[0]; }
  get fitScale() {
    return Math.min(this.width / this.frame.width, this.view.isSignal ? Infinity : this.height / this.frame.height);
  }
  get leastScale() { return Math.min(this.fitScale, 1); }
  get canPan() { return this.scale > this.fitScale * 1.001; }

  /** The part of the picture that is in sight, in its own pixels. */
  get visible() {
    const span = (offset, room, length) => {
      const start = clamp(Math.round(-offset / this.scale), 0, length - 1);
      return [start, clamp(Math.round((room - offset) / this.scale), start + 1, length) - start];
    };
    const [x, width] = span(this.x, this.width, this.frame.width);
    const [y, height] = span(this.y, this.height, this.frame.height);
    return { x, y, width, height };
  }

  /** The picture's pixel under a point of the stage, or null. */
  pixelAt(left, top) {
    const x = Math.floor((left - this.x) / this.scale);
    const y = this.view.isSignal ? 0 : Math.floor((top - this.y) / this.scale);
    return x >= 0 && y >= 0 && x < this.frame.width && y < this.frame.height ? { x, y } : null;
  }

  /** If nothing was changed, there is one picture and no divider. */
  open(view, isSingle) {
    Object.assign(this, { view, isSingle, pieces: null, plane: null, rightLayer: "after", split: isSingle ? 0 : 0.5 });
    if (view) this.fit();
  }

  async showPlane(plane) {
    this.plane = plane;
    this.canvas.setAttribute("aria-busy", "true");
    const pieces = await decoded(this.view, plane);
    // Another plane may have been asked for meanwhile.
    if (this.plane !== plane) return;
    this.pieces = pieces;
    this.draw();
    this.canvas.setAttribute("aria-busy", "false");
  }

  showOnRight(layer) {
    this.rightLayer = layer;
    this.draw();
  }

  splitAt(share) {
    if (this.isSingle) return;
    this.split = clamp(share, 0, 1);
    this.draw();
  }

  brightenBy(stops) {
    this.brightness = stops;
    this.draw();
  }

  fit() {
    this.scale = this.fitScale;
    this.panBy(0, 0);
  }

  /** At full size, with the middle of `box` in the middle of the stage. */
  centreOn(box) {
    this.scale = 1;
    this.x = this.width / 2 - (box.x + box.width / 2);
    this.y = this.height / 2 - (box.y + box.height / 2);
    this.panBy(0, 0);
  }

  /** The point at `left` and `top` stays where it is. */
  zoomTo(scale, left = this.width / 2, top = this.height / 2) {
    const bounded = clamp(scale, this.leastScale, Math.max(MOST_ZOOM, 4 * this.fitScale));
    const growth = bounded / this.scale;
    this.scale = bounded;
    this.panBy((left - this.x) * (1 - growth), (top - this.y) * (1 - growth));
  }

  panBy(right, down) {
    const kept = (offset, room, length) => (length <= room ? (room - length) / 2 : clamp(offset, room - length, 0));
    this.x = kept(this.x + right, this.width, this.frame.width * this.scale);
    this.y = kept(this.y + down, this.height, this.frame.height * this.scale);
    this.isFitted = this.scale === this.fitScale;
    this.draw();
  }

  draw() {
    const { canvas, context, view, pieces } = this;
    const unit = devicePixelRatio;
    const [width, height] = [Math.round(this.width * unit), Math.round(this.height * unit)];
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    // Stretching it by even a fraction of a pixel would blur what it shows.
    Object.assign(canvas.style, { width: `${width / unit}px`, height: `${height / unit}px` });
    context.clearRect(0, 0, width, height);
    if (pieces) {
      const camera = { x: Math.round(this.x * unit), y: Math.round(this.y * unit), scale: this.scale * unit };
      const edge = Math.round(this.split * width);
      clipped(context, [0, 0, edge, height], () => drawLayer(context, view, camera, pieces, "before"));
      clipped(context, [edge, 0, width, height], () => drawLayer(context, view, camera, pieces, this.rightLayer));
      // Error bars keep the colours of their legend.
      clipped(context, [0, 0, this.rightLayer === "std" ? edge : width, height], () => brighten(context, this.brightness));
      drawFrames(context, view, camera);
    }
    this.onChange();
  }
}
