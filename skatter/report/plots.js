// The report's plots.

const NAMED_POINTS = 6;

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
  [RESULT, PALE_RESULT].forEach((colour, shade) =>
    plot.points(points.filter(own => !own.isHit && setChroms.getUint32(4 * own.set, true) % 2 === shade), colour, 4.5));
  plot.points(points.filter(own => own.isHit), HIT, 7);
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
  const isHit = point => makesHit(trait, point.y, !mask.isWholeSet);
  plot.points(points.filter(point => !isHit(point)), mask.isControl ? CONTROL : RESULT, 5);
  plot.points(points.filter(isHit), HIT, 5);
}

// `test` counts along data.qqTests, after which comes the omnibus test.
function qqPlots(trait, test) {
  byId("qq").replaceChildren();
  const masks = test < data.qqTests.length ? data.masks : [{ name: "omnibus", isWholeSet: true }];
  const curves = masks.map((mask, k) => [mask, trait.curves[test * data.masks.length + k]]).filter(([, curve]) => curve.size);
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
  plot.points(points.filter(own => !own.isHit), RESULT, count > 100 ? 4.5 : 7);
  plot.points(points.filter(own => own.isHit), HIT, 7);
}

// `carriers` is null where counts are hidden.
const variantWords = (label, carriers) =>
  [label !== "NULL" && label, carriers !== null && `${carriers.toLocaleString("en")} carrier${carriers === 1 ? "" : "s"}`].filter(Boolean).join(", ");

function variantPlot(view) {
  const points = view.variants.map(([name, x, label, carriers, beta, strength]) => ({
    x, y: beta < 0 ? -strength : strength, label,
    words: () => `${name}\n${variantWords(label, carriers)}\np = ${pValue(strength)}`,
  }));
  const plot = new Plot(byId("variants"), {
    title: "Each variant's own test",
    note: (view.variants.some(own => own[4] !== null) ? "Upwards if it raises the trait." : "") + (points.length < view.nVariants ? ` The strongest ${points.length} of ${view.nVariants}.` : ""),
    x: padded(points.map(own => own.x)), y: padded([-1, 1, ...points.map(own => own.y)]), xLabel: "position", yLabel: `signed ${STRENGTH}`,
  });
  plot.level(0, "none");
  const colours = data.labelColours.filter(([label]) => points.some(point => point.label === label));
  const others = points.filter(point => !colours.some(([label]) => label === point.label));
  plot.points(others, GREY, 6);
  for (const [label, colour] of colours) plot.points(points.filter(own => own.label === label), colour, 6);
  plot.legend(others.length && colours.length ? [...colours, ["other", GREY]] : colours);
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
    effect: beta, low: beta - 1.96 * se, high: beta + 1.96 * se, colour: study === null ? POOLED : RESULT,
  }));
  forest(byId("variants"), "Each study, under the best mask", rows, "effect of the weighted burden");
}

// Each mask that has variants, with its effect and its p-values.
function masksOf(view) {
  return data.masks.map((mask, k) => {
    const own = view.masks.find(row => row.mask === mask.name && row.max_maf === mask.limit) ?? {};
    const strengths = view.strengths.slice(k * data.tests.length, (k + 1) * data.tests.length);
    const colour = makesHit(data.traits[view.trait], largest(strengths), true) ? HIT : mask.isControl ? CONTROL : RESULT;
    return { ...own, label: maskName(mask), low: own.ci_low, high: own.ci_high, colour, strengths, isControl: mask.isControl };
  }).filter(row => row.n_variants || row.strengths.some(own => own !== null));
}
