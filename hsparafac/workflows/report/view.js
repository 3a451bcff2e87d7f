// Which part of the image is shown, and moving it by mouse, touch and keyboard. All ranks share it.
// `x` and `y` are the top left corner as shares of the image, and `pin` is a row and a column.
const view = { zoom: 1, x: 0, y: 0, pin: null, planes: null };
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
// A pointer that moves fewer CSS pixels than this has clicked.
const CLICK_DISTANCE = 5;

class Navigation {
  // `changed` is called after a change of the view, and `hovered` with a pixel or null.
  constructor(frame, rows, columns, changed, hovered) {
    Object.assign(this, { frame, rows, columns, changed, hovered, pointers: new Map() });
    frame.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    frame.addEventListener("pointerdown", (event) => this.press(event));
    frame.addEventListener("pointermove", (event) => this.move(event));
    frame.addEventListener("pointerup", (event) => this.release(event));
    frame.addEventListener("pointercancel", (event) => this.pointers.delete(event.pointerId));
    frame.addEventListener("pointerleave", () => hovered(null));
    frame.addEventListener("keydown", (event) => this.key(event));
    // One finger scrolls the page until the image is zoomed. Two never do.
    frame.addEventListener("touchmove", (event) => event.touches.length > 1 && event.preventDefault(), {
      passive: false,
    });
  }

  // Where an event is, as shares of the frame.
  place(event) {
    const box = this.frame.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  }

  pixelAt([across, down]) {
    const index = (share, length) => clamp(Math.floor(share * length), 0, length - 1);
    return [index(view.y + down / view.zoom, this.rows), index(view.x + across / view.zoom, this.columns)];
  }

  // Zoom by a factor, and bring what was at one place of the frame to another.
  transform(factor, from = [0.5, 0.5], to = from) {
    const zoom = clamp(view.zoom * factor, 1, clamp(Math.max(this.rows, this.columns) / 4, 2, 64));
    view.x = clamp(view.x + from[0] / view.zoom - to[0] / zoom, 0, 1 - 1 / zoom);
    view.y = clamp(view.y + from[1] / view.zoom - to[1] / zoom, 0, 1 - 1 / zoom);
    view.zoom = zoom;
    this.changed();
  }

  wheel(event) {
    if (view.zoom === 1 && event.deltaY >= 0 && !event.ctrlKey) return; // the page scrolls on
    event.preventDefault();
    const distance = event.deltaY * (event.deltaMode ? 40 : event.ctrlKey ? 4 : 1);
    this.transform(2 ** clamp(-distance / 240, -1, 1), this.place(event));
  }

  press(event) {
    if (event.button) return;
    this.frame.setPointerCapture(event.pointerId);
    this.pointers.set(event.pointerId, event);
    this.click = this.pointers.size === 1 ? event : null;
  }

  move(event) {
    const before = this.pointers.get(event.pointerId);
    if (!before) return this.hovered(this.pixelAt(this.place(event)));
    const distance = (one, other) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY);
    if (this.click && distance(event, this.click) < CLICK_DISTANCE) return;
    this.click = null;
    const other = [...this.pointers.values()].find((each) => each !== before);
    this.pointers.set(event.pointerId, event);
    if (!other) return this.transform(1, this.place(before), this.place(event));
    const middle = (one) => this.place(one).map((share, axis) => (share + this.place(other)[axis]) / 2);
    this.transform(distance(event, other) / (distance(before, other) || 1), middle(before), middle(event));
  }

  release(event) {
    if (!this.pointers.delete(event.pointerId) || !this.click) return;
    const pixel = this.pixelAt(this.place(event));
    view.pin = String(pixel) === String(view.pin) ? null : pixel;
    this.click = null;
    this.changed();
  }

  movePin([right, down]) {
    const [row, column] = view.pin ?? this.pixelAt([0.5, 0.5]);
    view.pin = [clamp(row + down, 0, this.rows - 1), clamp(column + right, 0, this.columns - 1)];
    const inView = (start, index, length) => clamp(start, (index + 1) / length - 1 / view.zoom, index / length);
    view.y = inView(view.y, view.pin[0], this.rows);
    view.x = inView(view.x, view.pin[1], this.columns);
  }

  key(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const arrow = ARROWS[event.key];
    const factor = { "+": 2, "=": 2, "-": 0.5, _: 0.5, 0: 0 }[event.key];
    let from = [0.5, 0.5];
    if (arrow && (event.shiftKey || (view.pin && view.zoom === 1))) this.movePin(arrow);
    else if (arrow && view.zoom > 1) from = arrow.map((step) => 0.5 + 0.1 * step);
    else if (event.key === "Enter" || event.key === " ") view.pin = this.pixelAt(from);
    else if (event.key === "Escape") view.pin = null;
    else if (factor === undefined) return;
    event.preventDefault();
    this.transform(factor ?? 1, from, [0.5, 0.5]);
  }
}

// A round length of at most a quarter of what is shown, as in display/layers.py.
function scaleBar(micrometres) {
  const shown = micrometres / view.zoom;
  const decade = 10 ** Math.floor(Math.log10(shown / 4));
  const length = decade * [5, 2, 1].find((step) => step * decade <= (shown / 4) * (1 + 1e-9));
  const [unit, name] = length >= 1e3 ? [1e3, "mm"] : length < 1 ? [1e-3, "nm"] : [1, "µm"];
  return { share: length / shown, text: `${Number((length / unit).toPrecision(6))} ${name}` };
}
