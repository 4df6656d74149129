// The report's plots. plot_data.py writes their numbers, and overview.py has the packed records' layouts.

const data = JSON.parse(document.getElementById("plots").textContent);
const byId = id => document.getElementById(id);
const NAMED_POINTS = 6, POINT_BYTES = 10, QQ_POINT_BYTES = 12;

function unpacked(text) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new DataView(bytes.buffer);
}

const [pointBytes, qqBytes, setChroms, setPlaces] = [data.points, data.qq, data.setChroms, data.setPlaces].map(unpacked);
let nPoints = 0, nQqPoints = 0;
data.traits.forEach((trait, number) => {
  Object.assign(trait, { number, first: nPoints });
  nPoints += trait.nPoints;
  trait.curves = trait.curves.map(([nTests, band, lambda, size]) => {
    nQqPoints += size;
    return { nTests, band, lambda, size, first: nQqPoints - size };
  });
});

// The strongest come first. With `set`, only its point.
function pointsOf(trait, set) {
  const points = [];
  for (let at = POINT_BYTES * trait.first; at < POINT_BYTES * (trait.first + trait.nPoints); at += POINT_BYTES) {
    const own = pointBytes.getUint32(at, true);
    if (set !== undefined && set !== own) continue;
    points.push({ trait, set: own, y: pointBytes.getFloat32(at + 4, true), kind: pointBytes.getUint16(at + 8, true) });
  }
  return points;
}

const maskName = ({ name, limit }) => limit ? `${name}, MAF \u2264 ${limit}` : name;
const kindName = kind => data.hasOmnibus ? "omnibus" : `${data.tests[kind % data.tests.length]} of ${maskName(data.masks[Math.floor(kind / data.tests.length)])}`;

function resultPoint({ trait, set, y, kind }, x, name) {
  const words = () => `${data.sets[set]}, ${trait.name}\np = ${pValue(y)}\n${kindName(kind)}`;
  return { x, y, name, words, open: () => openSet(set, trait.number), set, isHit: y > trait.threshold };
}

function manhattan(trait) {
  const points = pointsOf(trait).map((own, rank) => resultPoint(
    own, setPlaces.getFloat32(4 * own.set, true), rank < NAMED_POINTS && own.y > trait.threshold && data.sets[own.set]));
  const plot = new Plot(byId("manhattan"), {
    title: trait.name,
    note: !points.length ? "has no p-value." : "Each set's smallest p-value." + (trait.floor ? " The grey band stands for the sets that are not drawn." : ""),
    x: linear(0, 1, data.chroms), y: strengthScale(points[0]?.y ?? 0, trait.threshold), xLabel: "chromosome", yLabel: STRENGTH, height: 300,
  });
  plot.area([0, 1, 1, 0], [0, 0, trait.floor, trait.floor]);
  plot.level(trait.threshold);
  [BLUE, PALE_BLUE].forEach((colour, shade) =>
    plot.points(points.filter(own => !own.isHit && setChroms.getUint32(4 * own.set, true) % 2 === shade), colour, 4.5));
  plot.points(points.filter(own => own.isHit), ORANGE, 7);
}

function qqPlot(figure, trait, mask, curve) {
  const points = Array.from({ length: curve.size }, (_, k) => {
    const at = QQ_POINT_BYTES * (curve.first + k), set = qqBytes.getUint32(at, true), rank = qqBytes.getUint32(at + 8, true);
    const y = qqBytes.getFloat32(at + 4, true), name = data.sets[set];
    const words = () => `${name ?? "A set"}, rank ${rank.toLocaleString("en")}\np = ${pValue(y)}`;
    return { x: Math.log10((curve.nTests + 1) / rank), y, words, open: name === undefined ? null : () => openSet(set, trait.number) };
  });
  const [along, low, high] = data.bands[curve.band], end = 1.06 * points[0].x;
  const plot = new Plot(figure, {
    title: maskName(mask), note: `\u03bb = ${curve.lambda.toFixed(2)}${mask.isControl ? ", negative control" : ""}`,
    x: linear(0, end), y: strengthScale(points[0].y, Math.max(trait.threshold, high[0])),
    xLabel: `expected ${STRENGTH}`, yLabel: `observed ${STRENGTH}`, height: 240,
  });
  plot.area([...along, ...[...along].reverse()], [...low, ...[...high].reverse()]);
  plot.line([0, end], [0, end]);
  plot.level(trait.threshold);
  plot.points(points, mask.isControl ? GREEN : BLUE, 5);
}

function qqPlots(trait, test) {
  byId("qq").replaceChildren();
  const curves = data.masks.map((mask, k) => [mask, trait.curves[test * data.masks.length + k]]).filter(([, own]) => own.size);
  const figures = curves.map(() => add(byId("qq"), "figure"));
  curves.forEach(([mask, curve], k) => qqPlot(figures[k], trait, mask, curve));
}

function phenome(set) {
  const found = data.traits.flatMap(trait => pointsOf(trait, set)).sort((a, b) => b.y - a.y);
  const points = found.map((own, rank) => resultPoint(own, own.trait.number, rank < NAMED_POINTS && own.y > own.trait.threshold && own.trait.name));
  const count = data.traits.length, threshold = largest(data.traits.map(own => own.threshold));
  const isThinned = found.length < count && data.traits.some(own => own.floor);
  const plot = new Plot(byId("phenome"), {
    title: `${data.sets[set]} across traits`,
    note: isThinned ? `It is among the strongest sets of ${found.length} of the ${count}. The result table has the others.` : "",
    x: linear(-0.5 - count / 100, count - 0.5 + count / 100, data.traits.map(own => [own.number, clipped(own.name, 14) + "  "])),
    y: strengthScale(found[0]?.y ?? 0, threshold), xLabel: "trait", yLabel: STRENGTH, height: 230,
  });
  plot.level(threshold);
  plot.points(points.filter(own => !own.isHit), BLUE, count > 100 ? 4.5 : 7);
  plot.points(points.filter(own => own.isHit), ORANGE, 7);
}

// `carriers` is null where counts are hidden.
const variantWords = (label, carriers) =>
  [label !== "NULL" && label, carriers !== null && `${carriers.toLocaleString("en")} carrier${carriers === 1 ? "" : "s"}`].filter(Boolean).join(", ");

function variantPlot(view) {
  const points = view.variants.map(([name, x, label, carriers, beta, strength]) => ({
    x, y: beta < 0 ? -strength : strength, label: label === "NULL" ? "no label" : label,
    words: () => `${name}\n${variantWords(label, carriers)}\np = ${pValue(strength)}`,
  }));
  const plot = new Plot(byId("variants"), {
    title: "Each variant's own test",
    note: (view.variants.some(own => own[4] !== null) ? "Upwards if it raises the trait." : "") + (points.length < view.nVariants ? ` The strongest ${points.length} of ${view.nVariants}.` : ""),
    x: padded(points.map(own => own.x)), y: padded([-1, 1, ...points.map(own => own.y)]), xLabel: "position", yLabel: `signed ${STRENGTH}`,
  });
  plot.level(0, "none");
  const labels = [...new Set(points.map(own => own.label))].slice(0, 4).sort();
  const colours = labels.map((label, k) => [label, [BLUE, ORANGE, GREEN, PURPLE][k]]), others = points.filter(own => !labels.includes(own.label));
  plot.points(others, GREY, 6);
  for (const [label, colour] of colours) plot.points(points.filter(own => own.label === label), colour, 6);
  plot.legend(others.length ? [...colours, ["other", GREY]] : colours);
}

const interval = ({ effect, low, high }) => `${shown(effect)} (${shown(low)} to ${shown(high)})`;

// A row is {label, effect, low, high, colour}.
function forest(figure, title, rows, unit) {
  const isRatio = unit.includes("ratio"), ends = [Number(isRatio), ...rows.flatMap(row => [row.low, row.high])];
  const plot = new Plot(figure, {
    title, note: "With 95% intervals.", x: isRatio ? logarithmic(ends) : padded(ends), xLabel: unit,
    y: linear(rows.length - 0.4, -0.6, rows.map((row, k) => [k, row.label])), height: Math.max(150, 60 + 26 * rows.length),
  });
  plot.line([ends[0], ends[0]], [-0.6, rows.length - 0.4], "5 4");
  rows.forEach((row, k) => {
    plot.line([row.low, row.high], [k, k]);
    plot.points([{ x: row.effect, y: k, words: () => `${row.label}\n${interval(row)}` }], row.colour, 9);
  });
}

function studyPlot(view) {
  const rows = view.studies.map(({ study, beta, se }) => ({
    label: study === null ? "pooled" : study.length > 24 ? "\u2026" + study.slice(-23) : study,
    effect: beta, low: beta - 1.96 * se, high: beta + 1.96 * se, colour: study === null ? ORANGE : BLUE,
  }));
  forest(byId("variants"), "Each study, under the best mask", rows, "effect of the weighted burden");
}

// Each mask that has variants, with its effect and its p-values.
function masksOf(view) {
  return data.masks.map((mask, k) => {
    const own = view.masks.find(row => row.mask === mask.name && row.max_maf === mask.limit) ?? {};
    const strengths = view.strengths.slice(k * data.tests.length, (k + 1) * data.tests.length);
    const colour = mask.isControl ? GREEN : strengths.includes(largest(view.strengths)) ? ORANGE : BLUE;
    return { ...own, label: maskName(mask), low: own.ci_low, high: own.ci_high, colour, strengths, isControl: mask.isControl };
  }).filter(row => row.n_variants || row.strengths.some(own => own !== null));
}
