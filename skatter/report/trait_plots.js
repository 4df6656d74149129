// Plots across the traits, which are grouped by their categories.

const DIRECTIONS = "\u25b2 raises the trait and \u25bc lowers it, by the burden test. \u25cf has no direction to show.";
const FEW_TRAITS = 12;
const CELL = 19, MOST_GRID_TRAITS = 30, MOST_GRID_SETS = 50;  // a cell's size is in pixels

// Categories keep the order of the sheet, and the traits that have none come last.
const categories = [...new Set(data.traits.map(trait => trait.category))].sort((a, b) => !a - !b);
const groups = categories.map(category => data.traits.filter(trait => trait.category === category));
const traitsInOrder = groups.flat();

// Lays the groups along an axis. A small one is widened, so that its label has room.
function spreadTraits() {
  const places = new Map(), spans = [];
  let start = 0;
  for (const group of groups) {
    const width = Math.max(group.length, data.traits.length / groups.length / 2);
    group.forEach((trait, k) => places.set(trait, start + width * (0.1 + 0.8 * (k + 0.5) / group.length)));
    spans.push([start, start += width]);
  }
  return { places, spans, end: start };
}

function phenome(set) {
  const found = data.traits.flatMap(trait => pointsOf(trait, { set })).sort(strongestFirst);
  const count = data.traits.length, threshold = largest(data.traits.map(trait => trait.threshold));
  const { places, spans, end } = spreadTraits(), isGrouped = categories.some(Boolean);
  const isNamed = (result, rank) => (isGrouped && count <= FEW_TRAITS) || (rank < NAMED_POINTS && result.isHit);
  const points = found.map((result, rank) =>
    resultPoint(result, places.get(result.trait), isNamed(result, rank) && (result.trait.description || result.trait.name)));
  const ticks = isGrouped
    ? spans.map(([from, to], k) => [(from + to) / 2, categories[k] || "no category"])
    : data.traits.map(trait => [places.get(trait), trait.name]);
  const isThinned = found.length < count && data.traits.some(trait => cloudOf(trait).floor);
  const plot = new Plot(byId("phenome"), {
    title: `${data.sets[set]} across traits${underMask()}`,
    note: DIRECTIONS + (isThinned ? ` It is among the strongest sets of ${found.length} of the ${count}. The result table has the others.` : ""),
    x: linear(0, end, ticks), y: strengthScale(found[0]?.y ?? 0, threshold), yLabel: STRENGTH, height: 260, maySlant: true,
  });
  spans.filter((_, k) => k % 2).forEach(([from, to]) => plot.band(from, to));
  plot.level(threshold);
  plot.arrows(points.filter(point => !point.isHit), RESULT, count > 100 ? 5 : 9);
  plot.arrows(points.filter(point => point.isHit), HIT, 9);
}

// Takes the strongest results' sets and traits, for as long as both have room.
function strongestSetsAndTraits(mostSets) {
  const sets = new Set(), traits = new Set();
  const results = data.traits.flatMap(trait => pointsOf(trait, { most: mostSets })).sort(strongestFirst);
  for (const { set, trait } of results) {
    if (!(sets.has(set) || sets.size < mostSets) || !(traits.has(trait) || traits.size < MOST_GRID_TRAITS)) continue;
    sets.add(set);
    traits.add(trait);
  }
  return [[...sets], traitsInOrder.filter(trait => traits.has(trait))];
}

function grid() {
  const figure = byId("grid");
  const [sets, traits] = strongestSetsAndTraits(Math.min(MOST_GRID_SETS, Math.floor(0.5 * figure.clientWidth / CELL)));
  if (!sets.length) return figure.replaceChildren();
  const points = traits.flatMap((trait, row) => pointsOf(trait).filter(result => sets.includes(result.set)).map(result =>
    ({ ...resultPoint(result, sets.indexOf(result.set)), y: row, share: result.y / trait.threshold })));
  const label = trait => clipped(trait.description ? `${trait.name}: ${trait.description}` : trait.name, 48);
  const plot = new Plot(figure, {
    title: `The strongest sets and traits${underMask()}`,
    note: `A larger mark has a smaller p-value. ${DIRECTIONS} An empty cell was not tested, or is too weak to be on this page.`,
    x: linear(-0.6, sets.length - 0.4, sets.map((set, column) => [column, data.sets[set]])),
    y: linear(traits.length - 0.5, -0.5, traits.map((trait, row) => [row, label(trait)])),
    height: 50 + CELL * traits.length, maySlant: true,
  });
  sets.forEach((_, column) => column % 2 || plot.band(column - 0.5, column + 0.5));
  const sizeOf = ({ share }) => share > 2 ? 14 : share > 1 ? 11 : share > 0.5 ? 7 : 3;
  for (const size of new Set(points.map(sizeOf))) {
    plot.arrows(points.filter(point => sizeOf(point) === size && !point.isHit), RESULT, size);
    plot.arrows(points.filter(point => sizeOf(point) === size && point.isHit), HIT, size);
  }
}
