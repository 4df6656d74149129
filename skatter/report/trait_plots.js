// Plots across the traits, which are grouped by their categories.

const DIRECTIONS = "\u25b2 raises the trait and \u25bc lowers it, by the burden test. \u25cf has no direction to show.";
const FEW_TRAITS = 12;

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
  const found = data.traits.flatMap(trait => pointsOf(trait, set)).sort((a, b) => b.y - a.y);
  const count = data.traits.length, threshold = largest(data.traits.map(trait => trait.threshold));
  const { places, spans, end } = spreadTraits(), isGrouped = categories.some(Boolean);
  const isNamed = (result, rank) => (isGrouped && count <= FEW_TRAITS) || (rank < NAMED_POINTS && result.y > result.trait.threshold);
  const points = found.map((result, rank) =>
    resultPoint(result, places.get(result.trait), isNamed(result, rank) && (result.trait.description || result.trait.name)));
  const ticks = isGrouped
    ? spans.map(([from, to], k) => [(from + to) / 2, categories[k] || "no category"])
    : data.traits.map(trait => [places.get(trait), trait.name]);
  const isThinned = found.length < count && data.traits.some(trait => trait.floor);
  const plot = new Plot(byId("phenome"), {
    title: `${data.sets[set]} across traits`,
    note: DIRECTIONS + (isThinned ? ` It is among the strongest sets of ${found.length} of the ${count}. The result table has the others.` : ""),
    x: linear(0, end, ticks), y: strengthScale(found[0]?.y ?? 0, threshold), yLabel: STRENGTH, height: 260, maySlant: true,
  });
  spans.filter((_, k) => k % 2).forEach(([from, to]) => plot.band(from, to));
  plot.level(threshold);
  plot.arrows(points.filter(point => !point.isHit), RESULT, count > 100 ? 5 : 9);
  plot.arrows(points.filter(point => point.isHit), HIT, 9);
}
