// Saving the charts of chart.py, and filling those of a pinned pixel. Labels are only set as text.
const SVG = "http://www.w3.org/2000/svg";
const BOX = 10000;
const all = (selector, root = document) => [...root.querySelectorAll(selector)];

function download(blob, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(blob);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

function svgElement(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// A copy in plain coordinates and in black, which drawing programs can edit.
function inPlainCoordinates(node, width, height) {
  if (node.nodeType === Node.TEXT_NODE) return node.cloneNode();
  const short = (number) => Number(number.toFixed(2));
  const attributes = {};
  for (const { name, value } of node.attributes) {
    const length = /^(c?x\d?|width)$/.test(name) ? width : height;
    attributes[name] = value.endsWith("%") ? short((parseFloat(value) * length) / 100) : value;
    if (value === "currentColor") attributes[name] = "#000000";
  }
  if (attributes.d) {
    const scaled = (_, x, y) => `${short((x * width) / BOX)} ${short((y * height) / BOX)}`;
    attributes.d = attributes.d.replace(/(\d+) (\d+)/g, scaled);
    delete attributes["vector-effect"];
  }
  const children = [...node.childNodes].map((child) => inPlainCoordinates(child, width, height));
  if (node.localName === "svg") {
    return svgElement("g", { transform: `translate(${attributes.x ?? 0} ${attributes.y ?? 0})` }, ...children);
  }
  const { href, ...others } = attributes;
  const copy = svgElement(node.localName, others, ...children);
  if (href) copy.setAttributeNS("http://www.w3.org/1999/xlink", "xlink:href", href);
  return copy;
}

function saveChart(figure) {
  const svg = figure.querySelector("svg");
  const { width, height } = svg.getBoundingClientRect();
  const [left, right, bottom] = ["--left", "--right", "--bottom"].map((name) =>
    parseFloat(figure.style.getPropertyValue(name)),
  );
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = "12px Arial, Helvetica, sans-serif";
  const keys = [];
  let [x, y] = [left, 0];
  for (const key of all(".key", figure)) {
    const length = ruler.measureText(key.textContent).width + 28;
    if (!keys.length || x + length > left + width + right) [x, y] = [left, y + 18];
    const fill = key.style.getPropertyValue("--tint").replace("currentColor", "#000000");
    keys.push(svgElement("rect", { x, y: y - 10, width: 10, height: 10, fill }));
    keys.push(svgElement("text", { x: x + 14, y }, key.textContent));
    x += length;
  }
  const top = y + 16;
  const axes = inPlainCoordinates(svg, width, height);
  axes.setAttribute("transform", `translate(${left} ${top})`);
  const size = { width: Math.ceil(left + width + right + 8), height: Math.ceil(top + height + bottom + 4) };
  const name = svg.getAttribute("aria-label");
  const font = { "font-family": "Arial, Helvetica, sans-serif", "font-size": 12 };
  const root = svgElement(
    "svg",
    { ...size, viewBox: `0 0 ${size.width} ${size.height}`, ...font },
    svgElement("title", {}, name),
    svgElement("rect", { ...size, fill: "#FFFFFF" }),
    ...keys,
    axes,
  );
  download(new Blob([new XMLSerializer().serializeToString(root)], { type: "image/svg+xml" }), `${name}.svg`);
}

function replaceUprightTicks(figure, low, high) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = [1, 2, 5, 10].find((each) => each * decade * 5 >= high - low) * decade;
  const ticks = [];
  for (let multiple = Math.ceil(low / step); multiple * step <= high; multiple++) {
    const value = Number((multiple * step).toPrecision(6));
    const isShort = !value || (high - low >= 1e-2 && high - low < 1e6);
    const text = isShort ? String(value) : value.toExponential().replace("+", "");
    ticks.push(
      svgElement(
        "svg",
        { y: `${(100 * (high - value)) / (high - low)}%` },
        svgElement("line", { x2: -4, stroke: "currentColor" }),
        svgElement("text", { x: -6, y: 4, "text-anchor": "end" }, text),
      ),
    );
  }
  figure.querySelector(".y-ticks").replaceChildren(...ticks);
}

// Draw each component's loadings times its amount, and their sum. A null is a level without data.
function drawPixelChart(figure, curve, amounts) {
  const lines = curve.loadings.map((loadings, component) =>
    loadings.map((value) => (value === null ? null : value * amounts[component])),
  );
  lines.push(lines[0].map((first, at) => (first === null ? null : lines.reduce((sum, line) => sum + line[at], 0))));
  const values = lines.flat();
  const low = 1.05 * values.reduce((least, value) => Math.min(least, value), 0);
  const high = 1.05 * values.reduce((most, value) => Math.max(most, value), 0) || 1;
  all("path", figure).forEach((path, index) => {
    const points = lines[index].map((value, at) => {
      const command = at && lines[index][at - 1] !== null ? "L" : "M";
      return value === null ? "" : `${command}${curve.x[at]} ${Math.round((BOX * (high - value)) / (high - low))}`;
    });
    path.setAttribute("d", points.join(""));
  });
  replaceUprightTicks(figure, low, high);
  const rows = curve.levels.map((level, at) =>
    [level, ...lines.map((line) => (line[at] === null ? "" : Number(line[at].toPrecision(4))))].join(","),
  );
  figure.querySelector("a").href = curve.header + encodeURIComponent(`${rows.join("\n")}\n`);
}
