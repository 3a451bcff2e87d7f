// Saving a composite as it is shown, with its scale bar, and with its key below it.
const SMALLEST_SIDE = 1200;

function keyEntries(composite) {
  const { names, colours, unit, noData } = composite.facts;
  const entries = names.flatMap((name, component) =>
    composite.switches[component].checked && !composite.showsLifetime
      ? [[`${name}: ${composite.rangeText(composite.limit(component))} ${unit}`, colours[component]]]
      : [],
  );
  if (composite.showsLifetime) entries.push([`brightness: ${composite.rangeText(composite.lifetimeLimit)} ${unit}`]);
  if (composite.planes.values(view.planes)[0].some(Number.isNaN)) entries.push(["no data", noData]);
  if (view.planes.length) entries.push([composite.placeText(view.planes)]);
  if (composite.facts.isSimulated) entries.push(["simulated data"]);
  return entries;
}

function drawScaleBar(context, micrometres, width, height, em) {
  const { share, text } = scaleBar(micrometres);
  const [right, bottom] = [0.96 * width, height - Math.min(0.04 * height, 1.5 * em)];
  context.fillRect(Math.round(right - share * width), Math.round(bottom - em / 4), Math.round(share * width), Math.round(em / 4));
  Object.assign(context, { textAlign: "center", shadowColor: "#000000", shadowBlur: em / 4 });
  context.fillText(text, right - (share * width) / 2, bottom - 0.6 * em);
  context.shadowBlur = 0;
}

function drawLifetimeScale(context, composite, top, width, em) {
  const { colours } = composite.facts.lifetime;
  const step = (width - 2 * em) / colours.length;
  colours.forEach((colour, index) => {
    context.fillStyle = `rgb(${colour})`;
    context.fillRect(em + index * step, top, step + 1, 0.7 * em);
  });
  context.fillStyle = "#FFFFFF";
  composite.lifetimeLabels.forEach((text, index) => {
    context.textAlign = ["left", "center", "right"][index];
    context.fillText(text, em + (index * (width - 2 * em)) / 2, top + 1.8 * em);
  });
}

function savePicture(composite) {
  const { rows, columns } = composite.planes;
  const { ratio, width: micrometres } = composite.facts;
  // Without zoom, every pixel becomes a whole number of the picture's.
  const pixels = Math.max(rows, columns);
  const side = pixels * Math.ceil(SMALLEST_SIDE / pixels);
  const [width, height] = [side * Math.min(ratio, 1), side / Math.max(ratio, 1)].map((length) => Math.max(Math.round(length), 1));
  const canvas = document.createElement("canvas");
  const context = canvas.getContext("2d");
  const [em, fullWidth] = [Math.round(side / 40), Math.max(width, Math.round(side / 2))];
  const font = `${em}px Arial, Helvetica, sans-serif`;
  context.font = font;
  let [x, y] = [Infinity, height + (composite.showsLifetime ? 2.8 * em : 0)];
  const entries = keyEntries(composite).map(([text, colour]) => {
    const length = context.measureText(text).width + (colour ? 2.6 : 1.4) * em;
    if (x + length > fullWidth) [x, y] = [em, y + 1.6 * em];
    x += length;
    return { text, colour, x: x - length, y };
  });
  [canvas.width, canvas.height] = [fullWidth, Math.round(y + 0.9 * em)];
  context.fillRect(0, 0, canvas.width, canvas.height);
  context.imageSmoothingEnabled = false;
  const shown = [view.x * columns, view.y * rows, columns / view.zoom, rows / view.zoom];
  context.drawImage(composite.canvas, ...shown, 0, 0, width, height);
  [context.font, context.fillStyle] = [font, "#FFFFFF"];
  if (micrometres) drawScaleBar(context, micrometres, width, height, em);
  if (composite.showsLifetime) drawLifetimeScale(context, composite, height + 0.6 * em, fullWidth, em);
  context.textAlign = "left";
  for (const entry of entries) {
    if (entry.colour) {
      context.fillStyle = entry.colour;
      context.fillRect(entry.x, entry.y - 0.8 * em, 0.9 * em, 0.9 * em);
    }
    context.fillStyle = "#FFFFFF";
    const start = entry.x + (entry.colour ? 1.2 * em : 0);
    context.fillText(entry.text, start, entry.y, fullWidth - start - em / 2);
  }
  canvas.toBlob((blob) => download(blob, "composite.png"));
}
