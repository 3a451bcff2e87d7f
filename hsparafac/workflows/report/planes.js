// The maps that planes.py has encoded, and their pixels as colours.
const channelsOf = (colour) => [1, 3, 5].map((start) => parseInt(colour.slice(start, start + 2), 16));

class Planes {
  constructor(facts) {
    const text = atob(facts.codes);
    const bytes = new Uint8Array(text.length);
    for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
    this.facts = facts;
    this.codes = facts.bytes === 2 ? new Uint16Array(bytes.buffer) : bytes;
    this.lengths = facts.axes.map((axis) => axis.labels.length);
    [this.rows, this.columns] = this.lengths.slice(-2);
  }

  // Each component's values in the plane with these indices. They are NaN where there is no data.
  values(indices) {
    if (String(indices) === this.decoded?.indices) return this.decoded.values;
    const size = this.rows * this.columns;
    const plane = indices.reduce((flat, index, axis) => flat * this.lengths[axis] + index, 0);
    const values = this.facts.steps.map((step, component) => {
      const start = (component * this.codes.length) / this.facts.steps.length + plane * size;
      const zero = this.facts.zeros[component];
      const own = new Float32Array(size);
      for (let at = 0; at < size; at++) {
        const code = this.codes[start + at];
        const root = (code - zero) * step;
        own[at] = code ? root * Math.abs(root) : NaN;
      }
      return own;
    });
    this.decoded = { indices: String(indices), values };
    return values;
  }

  // Fill a canvas. `paint` adds colours to black pixels, and those without data are then marked.
  draw(canvas, known, paint) {
    const image = new ImageData(this.columns, this.rows);
    const noData = channelsOf(this.facts.noData);
    paint(image.data);
    for (let at = 0; at < known.length; at++) {
      if (Number.isNaN(known[at])) image.data.set(noData, 4 * at);
      image.data[4 * at + 3] = 255;
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
  }
}

function addLight(light, values, colour, limit) {
  const [red, green, blue] = channelsOf(colour);
  for (let at = 0; at < values.length; at++) {
    if (!(values[at] > 0)) continue;
    const share = Math.min(values[at] / limit, 1);
    light[4 * at] += red * share;
    light[4 * at + 1] += green * share;
    light[4 * at + 2] += blue * share;
  }
}

function paintScale(light, values, { low, high, colours }) {
  const stops = colours.map(channelsOf);
  for (let at = 0; at < values.length; at++) {
    const along = clamp((values[at] - low) / (high - low) || 0, 0, 1) * (stops.length - 1);
    const first = Math.min(Math.floor(along), stops.length - 2);
    for (let channel = 0; channel < 3; channel++) {
      const start = stops[first][channel];
      light[4 * at + channel] = start + (along - first) * (stops[first + 1][channel] - start);
    }
  }
}

// The amplitude-weighted mean of a pixel, which is NaN without photons.
function meanLifetime(values, at, { above, below }) {
  let [numerator, denominator] = [0, 0];
  for (let component = 0; component < values.length; component++) {
    numerator += above[component] * values[component][at];
    denominator += below[component] * values[component][at];
  }
  return denominator > 0 ? numerator / denominator : NaN;
}

function paintLifetimes(light, values, lifetime, limit) {
  const [low, high] = lifetime.range;
  for (let at = 0; at < values[0].length; at++) {
    const mean = meanLifetime(values, at, lifetime);
    if (Number.isNaN(mean)) continue;
    let counts = 0;
    for (const own of values) counts += own[at];
    const colour = lifetime.colours[clamp(Math.floor((256 * (mean - low)) / (high - low || 1)), 0, 255)];
    const brightness = clamp(counts / limit, 0, 1) ** lifetime.gamma;
    for (let channel = 0; channel < 3; channel++) light[4 * at + channel] = colour[channel] * brightness;
  }
}
