// Axes, points and hovering, for any plot. Users' text only ever goes in through textContent.

const { RESULT, PALE_RESULT, HIT, CONTROL, POOLED, GREY, PALE_GREY } = data.colours;
const STRENGTH = "\u2212log10 p";
const CHARACTER = 6.8;  // about the width of one, in pixels
const LONGEST_LABEL = 24, SLANT = 0.87;  // the sine of a slanted label's 60 degrees
const REACH = 14;  // how near the pointer must be to a point
const tip = document.getElementById("tip");

function add(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const child = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

function pValue(strength) {
  if (strength < 3) return String(Number((10 ** -strength).toPrecision(3)));
  const exponent = Math.ceil(strength), mantissa = (10 ** (exponent - strength)).toFixed(1);
  return mantissa === "10.0" ? `1.0e-${exponent - 1}` : `${mantissa}e-${exponent}`;
}

const shown = value => value.toLocaleString("en", { maximumSignificantDigits: 3 });
const clipped = (text, length) => text.length <= length ? text : text.slice(0, length - 1) + "\u2026";
const largest = values => values.reduce((a, b) => Math.max(a, b), -Infinity);
const smallest = values => values.reduce((a, b) => Math.min(a, b), Infinity);

function roundTicks(low, high, count = 4) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map(size => size * power).find(size => size >= 0.8 * rough), ticks = [];
  for (let k = Math.ceil(low / step); k <= high / step + 1e-9; k++) {
    ticks.push([k * step, (k * step + 0).toLocaleString("en", { maximumSignificantDigits: 12 })]);
  }
  return ticks;
}

// A scale takes a value to its share of the axis, from 0 to 1.
function linear(low, high, ticks = roundTicks(low, high)) {
  return { share: value => (value - low) / (high - low), ticks };
}

function padded(values) {
  const low = smallest(values), high = largest(values), margin = 0.06 * (high - low) || 1;
  return linear(low - margin, high + margin);
}

function logarithmic(values) {
  const logs = padded(values.map(Math.log10)), low = smallest(values) / 1.1, high = largest(values) * 1.1;
  const powers = Array.from({ length: 41 }, (_, k) => 10 ** (k - 20));
  const steps = high / low > 100 ? [1] : high / low > 4 ? [1, 2, 5] : [1, 1.2, 1.5, 2, 3, 4, 5, 7];
  const ticks = powers.flatMap(power => steps.map(step => step * power)).filter(at => at >= low && at <= high);
  return { share: value => logs.share(Math.log10(value)), ticks: ticks.map(at => [at, shown(at)]) };
}

// For -log10 p: linear to a little past the threshold, and logarithmic in the top quarter.
function strengthScale(top, threshold) {
  const bend = 2 * Math.ceil(threshold / 2 + 1);
  if (top < 1.5 * bend) return linear(0, 1.12 * Math.max(top, threshold));
  const share = value => value <= bend ? 0.7 * value / bend : 0.7 + 0.24 * Math.log(value / bend) / Math.log(top / bend);
  const ticks = [...roundTicks(0, bend), [Math.floor(top), String(Math.floor(top))]];
  return { share, ticks, bend };
}

// Whether any of an axis's labels would touch the one before it.
function isCrowded(ticks, across) {
  const ends = ticks.flatMap(([at, text]) => [-1, 1].map(side => across(at) + side * (CHARACTER * text.length / 2 + 3)));
  return ends.some((end, k) => end < (ends[k - 1] ?? 0));
}

class Plot {
  // `subject` is what the page says elsewhere, and a download must.
  // With `maySlant`, crowded labels of the x axis are slanted, and the plot grows to hold them.
  constructor(figure, { title, subject = "", note = "", x, y, xLabel = "", yLabel = "", height = 270, maySlant = false }) {
    figure.replaceChildren();
    figure.hidden = false;
    const caption = add(figure, "figcaption", {}, title);
    add(caption, "span", {}, note && ` ${note}`);
    addDownload(caption, "svg", subject ? `${subject}: ${title}` : title, name => asSvg(this, name, note));
    const width = figure.clientWidth, longest = Math.floor(0.5 * width / CHARACTER);
    const yTicks = y.ticks.map(([at, text]) => [at, clipped(text, longest)]);
    const xTicks = x.ticks.map(([at, text]) => [at, clipped(text, LONGEST_LABEL)]);
    this.left = 12 + (yLabel ? 18 : 0) + CHARACTER * largest([2, ...yTicks.map(([, text]) => text.length)]);
    Object.assign(this, { figure, width, right: width - 10, top: 8, base: height - 42, hoverable: [], names: [] });
    this.across = value => this.left + x.share(value) * (this.right - this.left);
    this.down = value => this.base - y.share(value) * (this.base - this.top);
    this.isSlanted = maySlant && isCrowded(xTicks, this.across);
    this.height = this.isSlanted ? this.base + 24 + SLANT * CHARACTER * largest(xTicks.map(([, text]) => text.length)) : height;
    this.svg = add(figure, "svg", { width, height: this.height, role: "img", "aria-label": title });
    this.back = add(this.svg, "g");
    this.drawAxes(xTicks, yTicks, xLabel, yLabel);
    if (y.bend) this.level(y.bend, "1 4");
    this.ring = add(this.svg, "circle", { r: 0, fill: "none", stroke: "#000" });
    this.svg.addEventListener("pointermove", event => this.hover(event));
    this.svg.addEventListener("pointerleave", event => event.pointerType === "touch" || this.hover(null));
    this.svg.addEventListener("click", event => this.hover(event)?.open?.());
  }

  stroke(path, colour = GREY, more = {}) {
    add(this.svg, "path", { d: path, fill: "none", stroke: colour, ...more });
  }

  write(x, y, text, anchor = "middle", more = {}) {
    add(this.svg, "text", { x, y, "text-anchor": anchor, ...more }, text);
  }

  drawAxes(xTicks, yTicks, xLabel, yLabel) {
    this.stroke(`M${this.left} ${this.top}V${this.base}H${this.right}`);
    let taken = -Infinity;
    for (const [at, text] of xTicks) {
      const x = this.across(at), half = this.isSlanted ? 5 : CHARACTER * text.length / 2;
      if (x - half < Math.max(taken + 3, 0) || x + half > this.right + 10) continue;
      this.stroke(`M${x} ${this.base}v4`);
      if (this.isSlanted) this.write(0, 0, clipped(text, Math.floor(2 * x / CHARACTER)), "end", { transform: `translate(${x + 4} ${this.base + 10}) rotate(-60)` });
      else this.write(x, this.base + 17, text);
      taken = x + half;
    }
    for (const [at, text] of yTicks) {
      this.stroke(`M${this.left} ${this.down(at)}h-4`);
      this.write(this.left - 7, this.down(at) + 4, text, "end");
    }
    this.write((this.left + this.right) / 2, this.base + 36, xLabel);
    this.write(-(this.top + this.base) / 2, 13, yLabel, "middle", { transform: "rotate(-90)" });
  }

  path(xs, ys) {
    return xs.map((x, k) => `${k ? "L" : "M"}${this.across(x)} ${this.down(ys[k])}`).join("");
  }

  line(xs, ys, dashes = "none") {
    this.stroke(this.path(xs, ys), GREY, { "stroke-dasharray": dashes });
  }

  level(y, dashes = "5 4") {
    this.stroke(`M${this.left} ${this.down(y)}H${this.right}`, GREY, { "stroke-dasharray": dashes });
  }

  area(xs, ys) {
    add(this.back, "path", { d: this.path(xs, ys), fill: PALE_GREY });
  }

  band(from, to) {
    const x = this.across(from);
    add(this.back, "rect", { x, y: this.top, width: this.across(to) - x, height: this.base - this.top, fill: PALE_GREY, opacity: 0.5 });
  }

  // A point is {x, y, words, open, name}. `words` gives its tooltip, and `open` answers a click.
  place(points) {
    const placed = points.map(point => ({ ...point, px: this.across(point.x), py: this.down(point.y) }));
    this.hoverable = this.hoverable.concat(placed);
    placed.filter(point => point.name).forEach(point => this.name(point));
    return [...new Set(placed.map(({ px, py }) => `M${px.toFixed(0)} ${py.toFixed(0)}`))];
  }

  points(points, colour, size) {
    const dots = this.place(points).map(start => `${start}v0`);
    this.stroke(dots.join(""), colour, { class: "points", "stroke-width": size, "stroke-linecap": "round" });
  }

  // Draws the points that have a `direction` as triangles that point that way.
  arrows(points, colour, size) {
    this.points(points.filter(point => !point.direction), colour, 0.8 * size);
    for (const [way, name] of [[1, "up"], [-1, "down"]]) {
      const shape = `m0 ${-way * size / 2}l${size / 2} ${way * size}h${-size}z`;
      const triangles = this.place(points.filter(point => point.direction === way)).map(start => start + shape);
      this.stroke(triangles.join(""), colour, { class: `points ${name}`, fill: colour });
    }
  }

  name({ px, py, name }) {
    const text = clipped(name, 22), half = 1.25 * CHARACTER * text.length / 2;  // genes are in capitals
    const x = Math.min(Math.max(px, this.left + half + 3), this.right - half), y = Math.max(py - 8, 11);
    // A name must clear each other name, and its point.
    if (this.names.some(other => Math.abs(x - other.x) < half + other.half && Math.abs(y - other.y) < 24)) return;
    this.write(x, y, text);
    this.names.push({ x, y, half });
  }

  // Goes below the plot, on as many lines as it needs.
  legend(colours) {
    let x = Infinity;
    for (const [label, colour] of colours) {
      const text = clipped(label, 30), width = 26 + CHARACTER * text.length;
      if (x + width > this.width) [x, this.height] = [0, this.height + 18];
      add(this.svg, "circle", { cx: x + 4, cy: this.height - 9, r: 4, fill: colour });
      this.write(x + 12, this.height - 5, text, "start");
      x += width;
    }
    this.svg.setAttribute("height", this.height);
  }

  // Shows the nearest point's words, and returns it.
  hover(event) {
    const box = this.svg.getBoundingClientRect();
    let nearest = null, distance = REACH;
    for (const point of event ? this.hoverable : []) {
      const own = Math.hypot(box.left + point.px - event.clientX, box.top + point.py - event.clientY);
      if (own < distance) [nearest, distance] = [point, own];
    }
    tip.hidden = !nearest;
    this.ring.setAttribute("r", nearest ? 7 : 0);
    this.svg.style.cursor = nearest?.open ? "pointer" : "";
    if (!nearest) return null;
    this.ring.setAttribute("transform", `translate(${nearest.px} ${nearest.py})`);
    tip.textContent = nearest.words();
    tip.style.left = "0";
    tip.style.left = `${Math.max(0, Math.min(event.pageX + 12, document.documentElement.clientWidth - tip.offsetWidth - 6))}px`;
    tip.style.top = `${event.pageY + 16}px`;
    return nearest;
  }
}
