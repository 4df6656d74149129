// One trait's plots: Manhattan and QQ.

const NAMED_POINTS = 6;

function resultPoint({ trait, set, y, kind, direction, isHit }, x, name) {
  const way = { 1: "\nraises the trait", "-1": "\nlowers the trait" }[direction] ?? "";
  const words = () => `${data.sets[set]}, ${traitName(trait)}\np = ${pValue(y)}\n${kindName(kind)}${way}`;
  return { x, y, name, words, open: () => openSet(set, trait.number), set, direction, isHit };
}

function manhattan(trait) {
  const { floor } = cloudOf(trait);
  const points = pointsOf(trait).map((own, rank) => resultPoint(
    own, setPlaces.getFloat32(4 * own.set, true), rank < NAMED_POINTS && own.isHit && data.sets[own.set]));
  const plot = new Plot(byId("manhattan"), {
    title: traitName(trait) + underMask(),
    note: !points.length ? "has no p-value." : "Each set's smallest p-value." + (floor ? " The grey band stands for the sets that are not drawn." : ""),
    x: linear(0, 1, data.chroms), y: strengthScale(points[0]?.y ?? 0, trait.threshold), xLabel: "chromosome", yLabel: STRENGTH, height: 300,
  });
  plot.area([0, 1, 1, 0], [0, 0, floor, floor]);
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
    title: maskName(mask), subject: `${trait.name}, ${byId("test").value}`, note: `\u03bb = ${curve.lambda.toFixed(2)}${mask.isControl ? ", negative control" : ""}`,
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
  const isOfMasks = test < data.qqTests.length, masks = isOfMasks ? data.masks : [{ name: "omnibus", isWholeSet: true }];
  const curves = masks.map((mask, k) => [mask, trait.curves[test * data.masks.length + k]])
    .filter(([mask, curve]) => curve.size && (!isOfMasks || [undefined, mask.mask].includes(chosenMask())));
  const figures = curves.map(() => add(byId("qq"), "figure"));
  curves.forEach(([mask, curve], k) => qqPlot(figures[k], trait, mask, curve));
}
