// The plots and tables of one set and trait: its variants, masks and studies.

const subjectOf = view => `${data.sets[view.set]}, ${data.traits[view.trait].name}`;

// `carriers` is null where counts are hidden.
const variantWords = (label, carriers) =>
  [label !== "NULL" && label, carriers !== null && `${carriers.toLocaleString("en")} carrier${carriers === 1 ? "" : "s"}`].filter(Boolean).join(", ");

function variantPlot(view) {
  const points = view.variants.map(([name, x, label, carriers, beta, strength]) => ({
    x, y: beta < 0 ? -strength : strength, label,
    words: () => `${name}\n${variantWords(label, carriers)}\np = ${pValue(strength)}`,
  }));
  const plot = new Plot(byId("variants"), {
    title: "Each variant's own test", subject: subjectOf(view),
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
function forest(figure, view, title, rows, unit) {
  const isRatio = unit.includes("ratio"), ends = [Number(isRatio), ...rows.flatMap(row => [row.low, row.high])];
  const plot = new Plot(figure, {
    title, subject: subjectOf(view), note: "With 95% intervals.", x: isRatio ? logarithmic(ends) : padded(ends), xLabel: unit,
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
  forest(byId("variants"), view, "Each study, under the best mask", rows, "effect of the weighted burden");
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

const textCell = text => ({ text: text ?? "" });
const numberCell = (value, show = shown) => ({ text: value == null ? "" : show(value), sort: value ?? "" });
const countCell = value => numberCell(value, count => count.toLocaleString("en"));
const pCell = strength => numberCell(strength == null ? null : -strength, negative => pValue(-negative));

function maskTable(view, masks) {
  fillTable(byId("mask-table"), `Masks of ${subjectOf(view)}`, masks.map(row => ({
    mask: textCell(row.label + (row.isControl ? " (control)" : "")),
    "effect (95% CI)": { text: row.effect == null ? "" : interval(row) },
    variants: countCell(row.n_variants), carriers: countCell(row.n_carriers),
    "in cases": countCell(row.n_case_carriers), "in controls": countCell(row.n_control_carriers),
    ...Object.fromEntries(data.tests.map((test, k) => [`p of ${test}`, pCell(row.strengths[k])])),
  })));
}

function variantTable(view) {
  const which = view.variants.length < view.nVariants ? `The strongest ${view.variants.length} variants` : "Variants";
  const rows = view.variants.map(([name, position, label, carriers, beta, strength, se, maf, allele]) => ({
    variant: textCell(name), position: countCell(position), "minor allele": textCell(allele),
    label: textCell(label === "NULL" ? "" : label), MAF: numberCell(maf), carriers: countCell(carriers),
    beta: numberCell(beta), se: numberCell(se), p: pCell(strength),
  }));
  fillTable(byId("variant-table"), `${which} of ${subjectOf(view)}`, rows);
}
