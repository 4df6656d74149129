// Which set and trait are on show.

const SUGGESTIONS = 20;
const current = { set: undefined, setsTrait: 0 };

function maskTable(masks) {
  const counts = { variants: "n_variants", carriers: "n_carriers", "in cases": "n_case_carriers", "in controls": "n_control_carriers" };
  const known = Object.entries(counts).filter(([, key]) => masks.some(row => row[key] != null));
  const table = add(byId("mask-table"), "table"), heading = add(add(table, "thead"), "tr"), body = add(table, "tbody");
  ["mask", "effect (95% CI)", ...known.map(([name]) => name), ...data.tests.map(test => `p of ${test}`)].forEach(name => add(heading, "th", {}, name));
  for (const row of masks) {
    const line = add(body, "tr"), cells = [
      row.label + (row.isControl ? " (control)" : ""), row.effect == null ? "" : interval(row),
      ...known.map(([, key]) => row[key]?.toLocaleString("en")), ...row.strengths.map(own => own === null ? "" : pValue(own)),
    ];
    cells.forEach(text => add(line, "td", {}, text));
  }
  byId("mask-table").hidden = false;
}

function showSet() {
  for (const id of ["variants", "effects", "mask-table", "phenome"]) {
    byId(id).replaceChildren();
    byId(id).hidden = id === "mask-table";
  }
  const { set } = current, trait = data.traits[current.setsTrait];
  byId("set-summary").textContent = set === undefined ? "" : "This page has no room for that set's plots.";
  if (data.sets[set] === undefined) return;
  const view = data.views.find(own => own.set === set && own.trait === trait.number), [point] = pointsOf(trait, set);
  // A view has the masks' own p-values, and not the omnibus test's.
  const strength = view && !data.hasOmnibus ? largest(view.strengths) : point?.y, kind = view ? view.strengths.indexOf(strength) : point?.kind;
  byId("set-summary").textContent = `${data.sets[set]} and ${traitName(trait)}`
    + (strength === undefined ? "." : `: p = ${pValue(strength)}, by ${kindName(kind)}.`)
    + (view ? "" : " Only the strongest results have their variants here; --detail writes any set's.");
  if (view) {
    const masks = masksOf(view), estimated = masks.filter(row => row.effect != null && row.low != null && row.high != null);
    if (view.variants.length) variantPlot(view);
    if (view.studies.length) studyPlot(view);
    if (estimated.length) forest(byId("effects"), "The effect under each mask", estimated, estimated[0].effect_kind);
    maskTable(masks);
  }
  if (data.traits.length > 1) phenome(set);
}

function showTrait() {
  const trait = data.traits[byId("trait").selectedIndex];
  manhattan(trait);
  qqPlots(trait, byId("test").selectedIndex);
}

function choose(set, trait) {
  Object.assign(current, { set, setsTrait: trait });
  byId("trait").selectedIndex = trait;
  tip.hidden = true;
  showSet();
  showTrait();
}

function openSet(set, trait) {
  byId("set-name").value = data.sets[set] ?? "";
  choose(set, trait);
  byId("set-section").scrollIntoView();
}

function searchSets() {
  const wanted = byId("set-name").value.trim().toLowerCase();
  const matches = data.sets.filter(name => name.toLowerCase().includes(wanted));
  byId("set-names").replaceChildren();
  matches.slice(0, SUGGESTIONS).forEach(name => add(byId("set-names"), "option", { value: name }));
  const set = data.sets.indexOf(matches.find(name => name === byId("set-name").value) ?? matches.find(name => name.toLowerCase() === wanted));
  const [best] = set < 0 ? [] : data.traits.flatMap(trait => pointsOf(trait, set)).sort((a, b) => b.y - a.y);
  if (best) return choose(set, best.trait.number);
  if (matches.length) return;
  current.set = undefined;
  showSet();
  byId("set-summary").textContent = "This page has no such set. It names only those that it draws; the result table has all.";
}

document.querySelectorAll("table").forEach(equip);
document.addEventListener("click", ({ target: { dataset } }) => {
  if (dataset?.set) return openSet(Number(dataset.set), Number(dataset.trait));
  if (!dataset?.trait) return;
  byId("trait").selectedIndex = Number(dataset.trait);
  showTrait();
  byId("genome").scrollIntoView();
});
data.traits.forEach(trait => add(byId("trait"), "option", {}, clipped(traitName(trait), 60)));
data.qqTests.forEach(test => add(byId("test"), "option", {}, test));
byId("test").selectedIndex = Math.max(data.qqTests.findIndex(test => test.endsWith("skato")), 0);
if (data.hasOmnibus) add(byId("test"), "option", {}, "omnibus").selected = true;
["trait", "test"].forEach(id => byId(id).addEventListener("change", showTrait));
byId("set-name").addEventListener("input", searchSets);
byId("copy").addEventListener("click", () => {
  getSelection().selectAllChildren(byId("paragraph"));
  navigator.clipboard?.writeText(byId("paragraph").innerText).catch(() => {});  // it stays selected anyway
});
let drawnWidth = document.body.clientWidth;
addEventListener("resize", () => {
  if (drawnWidth === document.body.clientWidth) return;
  drawnWidth = document.body.clientWidth;
  tip.hidden = true;
  document.querySelectorAll("svg").forEach(own => own.remove());
  showSet();
  showTrait();
});
byId("set-name").value = data.sets[data.views[0]?.set] ?? "";
choose(data.views[0]?.set, data.views[0]?.trait ?? 0);
