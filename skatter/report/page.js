// Which set, trait and mask are on show, and the address that says so.

const SUGGESTIONS = 20;
const NO_SUCH_SET = "This page has no such set. It names only those that it draws; the result table has all.";
const current = { set: undefined, setsTrait: 0 };
const tables = [...document.querySelectorAll("table")];

// A set's best result over all masks, whichever mask is chosen.
const resultOf = (trait, set) => pointsOf(trait, { set, cloud: trait.clouds[0] })[0];
const bestTraitOf = set => data.traits.map(trait => resultOf(trait, set)).filter(Boolean).sort(strongestFirst)[0]?.trait.number ?? 0;

function showSet() {
  for (const id of ["variants", "effects", "mask-table", "variant-table", "phenome"]) byId(id).replaceChildren();
  const { set } = current, trait = data.traits[current.setsTrait];
  byId("set-summary").textContent = set === undefined ? "" : set < 0 ? NO_SUCH_SET : "This page has no room for that set's plots.";
  byId("address").hidden = data.sets[set] === undefined;
  if (data.sets[set] === undefined) return;
  const view = data.views.find(view => view.set === set && view.trait === trait.number), result = resultOf(trait, set);
  // A view has the masks' own p-values, and not the omnibus test's.
  const isOfView = view && !data.hasOmnibus, strength = isOfView ? largest(view.strengths) : result?.y;
  byId("set-summary").textContent = `${data.sets[set]} and ${traitName(trait)}`
    + (strength === undefined ? "." : `: p = ${pValue(strength)}, by ${kindName(isOfView ? view.strengths.indexOf(strength) : result.kind)}.`)
    + (view ? "" : " Only the strongest results have their variants here; --detail writes any set's.");
  if (view) {
    const masks = masksOf(view), estimated = masks.filter(row => row.effect != null && row.low != null && row.high != null);
    if (view.variants.length) variantPlot(view);
    if (view.studies.length) studyPlot(view);
    if (estimated.length) forest(byId("effects"), view, "The effect under each mask", estimated, estimated[0].effect_kind);
    maskTable(view, masks);
    if (view.variants.length) variantTable(view);
  }
  if (data.traits.length > 1) phenome(set);
}

function showTrait() {
  const trait = data.traits[byId("trait").selectedIndex];
  manhattan(trait);
  qqPlots(trait, byId("test").selectedIndex);
}

// Draws what depends on the mask and the width, but on no set or trait.
function showOverview() {
  tables.forEach(filterRows);
  if (data.traits.length > 1) grid();
}

// It goes by names, so that it holds when the report is written again.
function address() {
  const parts = { set: data.sets[current.set], trait: data.traits[current.setsTrait].name, mask: chosenMask() };
  return `#${new URLSearchParams(Object.entries(parts).filter(([, name]) => name !== undefined))}`;
}

function choose(set, trait) {
  Object.assign(current, { set, setsTrait: trait });
  byId("trait").selectedIndex = trait;
  byId("address").href = address();
  tip.hidden = true;
  showSet();
  showTrait();
}

function openSet(set, trait) {
  byId("set-name").value = data.sets[set] ?? "";
  choose(set, trait);
  if (location.hash !== address()) history.pushState(null, "", address());
  byId("set-section").scrollIntoView();
}

// Letter case matters only between two sets that differ in nothing else. Gives -1 if there is no such set.
function setNamed(name) {
  const exact = data.sets.indexOf(name);
  return exact >= 0 ? exact : data.sets.findIndex(other => other.toLowerCase() === name.trim().toLowerCase());
}

// Without a set in the address, the strongest result is shown.
function followAddress() {
  const wanted = new URLSearchParams(location.hash.slice(1)), [strongest] = data.views;
  byId("mask").selectedIndex = data.choosableMasks.indexOf(wanted.get("mask")) + 1;
  showOverview();
  const set = wanted.has("set") ? setNamed(wanted.get("set")) : strongest?.set;
  const trait = data.traits.find(({ name }) => name === wanted.get("trait"))?.number;
  byId("set-name").value = data.sets[set] ?? wanted.get("set") ?? "";
  choose(set, trait ?? (wanted.has("set") ? bestTraitOf(set) : strongest?.trait ?? 0));
  if (wanted.has("trait") && trait === undefined) byId("set-summary").prepend("This run lacks the trait in the address. ");
  if (wanted.has("set")) byId("set-section").scrollIntoView();
}

function searchSets() {
  const wanted = byId("set-name").value.trim().toLowerCase(), set = setNamed(byId("set-name").value);
  const matches = data.sets.filter(name => name.toLowerCase().includes(wanted));
  byId("set-names").replaceChildren();
  matches.slice(0, SUGGESTIONS).forEach(name => add(byId("set-names"), "option", { value: name }));
  if (set < 0 && matches.length) return;
  choose(set, set < 0 ? current.setsTrait : bestTraitOf(set));
  history.replaceState(null, "", address());
}

function redraw() {
  tip.hidden = true;
  document.querySelectorAll("svg").forEach(plot => plot.remove());
  showOverview();
  showSet();
  showTrait();
}

tables.forEach(equip);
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
byId("mask").addEventListener("change", () => {
  redraw();
  byId("address").href = address();
  history.replaceState(null, "", address());
});
byId("set-name").addEventListener("input", searchSets);
byId("copy").addEventListener("click", () => {
  getSelection().selectAllChildren(byId("paragraph"));
  navigator.clipboard?.writeText(byId("paragraph").innerText).catch(() => {});  // it stays selected anyway
});
let drawnWidth = document.body.clientWidth;
addEventListener("resize", () => {
  if (drawnWidth === document.body.clientWidth) return;
  drawnWidth = document.body.clientWidth;
  redraw();
});
// A link to a section leaves the choices as they are.
addEventListener("hashchange", () => byId(location.hash.slice(1)) || followAddress());
followAddress();
