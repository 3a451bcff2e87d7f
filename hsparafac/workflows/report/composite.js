// One rank's composite of viewer.py. It is always drawn from its controls and from the view.
const withDigits = (value, digits) =>
  value && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e9)
    ? value.toExponential(digits - 1)
    : (value || 0).toLocaleString("en", { maximumSignificantDigits: digits });

function showValue(slider, text) {
  slider.nextElementSibling.textContent = text;
  slider.setAttribute("aria-valuetext", text);
}

class Composite {
  constructor(root, changed) {
    const one = (selector) => root.querySelector(selector);
    this.root = root;
    this.facts = JSON.parse(one("script").textContent);
    this.planes = new Planes(this.facts);
    [this.canvas, this.frame, this.colouring] = ["canvas", ".frame", "select"].map(one);
    this.switches = all(".channel [type=checkbox]", root);
    this.contrasts = all(".channel [type=range]", root);
    this.planeSliders = all(".plane [type=range]", root);
    this.brightness = one(".lifetime [type=range]");
    this.maps = all(".map svg[role=img] > image", root.parentElement);
    view.planes ??= this.planeSliders.map((slider) => slider.valueAsNumber);
    const moved = () => {
      this.showView();
      changed();
    };
    const { rows, columns } = this.planes;
    const navigation = new Navigation(this.frame, rows, columns, moved, (pixel) => view.pin || this.showPixel(pixel));
    for (const [tool, factor] of Object.entries({ ".zoom-in": 2, ".zoom-out": 0.5, ".whole": 0 })) {
      one(tool).addEventListener("click", () => navigation.transform(factor));
    }
    one(".save").addEventListener("click", () => savePicture(this));
    root.addEventListener("input", () => {
      view.planes = this.planeSliders.map((slider) => slider.valueAsNumber);
      this.draw();
      changed();
    });
    for (const button of all(".reset", root)) {
      button.addEventListener("click", () => {
        const slider = button.parentElement.querySelector("input");
        slider.value = slider.defaultValue;
        slider.dispatchEvent(new Event("input", { bubbles: true }));
      });
    }
    if (this.facts.lifetime) this.fillGradient(one(".gradient"));
  }

  get showsLifetime() {
    return this.colouring?.value === "lifetime";
  }

  // The value at which a component has its full colour, and that for the image of lifetimes.
  limit(component) {
    return this.facts.limits[component] / 2 ** this.contrasts[component].value;
  }

  get lifetimeLimit() {
    return this.facts.lifetime.limit / 2 ** this.brightness.value;
  }

  rangeText(limit) {
    return `0 to ${withDigits(limit, 3)}`;
  }

  levelText(axis, index) {
    const { labels, unit } = this.facts.axes[axis];
    return `${labels[index]} ${unit}`.trim();
  }

  placeText(indices) {
    return indices.map((index, axis) => `${this.facts.axes[axis].name} ${this.levelText(axis, index)}`).join(", ");
  }

  get lifetimeLabels() {
    const { range, unit } = this.facts.lifetime;
    return [withDigits(range[0], 3), `mean lifetime (${unit})`, withDigits(range[1], 3)];
  }

  fillGradient(gradient) {
    const stops = this.facts.lifetime.colours.map((colour) => `rgb(${colour})`);
    gradient.style.backgroundImage = `linear-gradient(to right, ${stops})`;
    for (const text of this.lifetimeLabels) gradient.appendChild(document.createElement("span")).textContent = text;
  }

  draw() {
    this.planeSliders.forEach((slider, axis) => {
      slider.value = view.planes[axis];
      showValue(slider, this.levelText(axis, view.planes[axis]));
    });
    this.contrasts.forEach((slider, component) => showValue(slider, this.rangeText(this.limit(component))));
    if (this.brightness) {
      showValue(this.brightness, this.rangeText(this.lifetimeLimit));
      this.root.querySelector(".lifetime").hidden = !this.showsLifetime;
      for (const control of all(".channel input, .channel button", this.root)) control.disabled = this.showsLifetime;
    }
    const values = this.planes.values(view.planes);
    this.planes.draw(this.canvas, values[0], (light) => {
      if (this.showsLifetime) return paintLifetimes(light, values, this.facts.lifetime, this.lifetimeLimit);
      values.forEach((own, component) => {
        if (this.switches[component].checked) addLight(light, own, this.facts.colours[component], this.limit(component));
      });
    });
    this.showView();
    if (values !== this.valuesOfMaps) {
      // Encoding the maps is slow, so it waits until a slider rests.
      this.valuesOfMaps = values;
      clearTimeout(this.waitingMaps);
      this.waitingMaps = setTimeout(() => this.drawMaps(), 100);
    }
  }

  drawMaps() {
    const canvas = this.canvas.cloneNode();
    this.valuesOfMaps.forEach((own, component) => {
      this.planes.draw(canvas, own, (light) => paintScale(light, own, this.facts.scales[component]));
      this.maps[component].setAttribute("href", canvas.toDataURL());
    });
  }

  showView() {
    const { zoom, x, y, pin } = view;
    const [marker, bar] = [".pin", ".bar"].map((selector) => this.frame.querySelector(selector));
    this.canvas.style.transform = `scale(${zoom}) translate(${-100 * x}%, ${-100 * y}%)`;
    this.frame.classList.toggle("zoomed", zoom > 1);
    marker.hidden = !pin;
    if (pin) {
      marker.style.top = `${100 * zoom * ((pin[0] + 0.5) / this.planes.rows - y)}%`;
      marker.style.left = `${100 * zoom * ((pin[1] + 0.5) / this.planes.columns - x)}%`;
    }
    if (bar) {
      const { share, text } = scaleBar(this.facts.width);
      [bar.style.width, bar.textContent] = [`${100 * share}%`, text];
    }
    this.showPixel(pin);
  }

  showPixel(pixel) {
    const { unit, bytes, curves, lifetime } = this.facts;
    const values = this.planes.values(view.planes);
    const at = pixel && pixel[0] * this.planes.columns + pixel[1];
    const amounts = values.map((own) => (pixel ? own[at] : NaN));
    const total = amounts.reduce((sum, amount) => sum + amount, 0);
    const hasShares = amounts.length > 1 && total > 0 && amounts.every((amount) => amount >= 0);
    const text = (amount) => (bytes === 2 ? withDigits(amount, Math.abs(amount) < 1000 ? 3 : 4) : `≈ ${withDigits(amount, 2)}`);
    all(".amount", this.root).forEach((cell, component) => {
      const share = hasShares ? (100 * amounts[component]) / total : 0;
      const own = Number.isNaN(total) ? "no data" : text(amounts[component]) + (hasShares ? ` (${share.toFixed(0)} %)` : "");
      cell.textContent = pixel ? own : "";
      cell.style.setProperty("--share", `${share}%`);
    });
    let sentence = "Point at a pixel to see what it holds, or click to pin it.";
    if (pixel) {
      const mean = lifetime ? meanLifetime(values, at, lifetime) : NaN;
      let content = Number.isNaN(total) ? "no data" : `${text(total)} ${unit}${amounts.length > 1 ? " in all" : ""}`;
      if (mean) content += `, with a mean lifetime of ${withDigits(mean, bytes + 1)} ${lifetime.unit}`;
      sentence = `${view.pin ? "Pinned at" : "At"} ${this.placeText([...view.planes, ...pixel])}: ${content}.`;
    }
    this.root.querySelector(".pixel").textContent = sentence;
    const figures = this.root.querySelector(".pixel-charts");
    figures.hidden = !view.pin || Number.isNaN(total);
    if (!figures.hidden) all("figure", figures).forEach((figure, mode) => drawPixelChart(figure, curves[mode], amounts));
  }
}
