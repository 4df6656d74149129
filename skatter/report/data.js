// The page's numbers, unpacked. plot_data.py writes them, and overview.py has the packed records' layouts.

const data = JSON.parse(document.getElementById("plots").textContent);
const byId = id => document.getElementById(id);
const POINT_BYTES = 11, QQ_POINT_BYTES = 12;

function unpacked(text) {
  const letters = atob(text), bytes = new Uint8Array(letters.length);
  for (let k = 0; k < bytes.length; k++) bytes[k] = letters.charCodeAt(k);
  return new DataView(bytes.buffer);
}

const [pointBytes, qqBytes, setChroms, setPlaces] = [data.points, data.qq, data.setChroms, data.setPlaces].map(unpacked);
let nPoints = 0, nQqPoints = 0;
data.traits.forEach((trait, number) => {
  trait.number = number;
  trait.clouds = trait.clouds.map(([size, floor]) => {
    nPoints += size;
    return { size, floor, first: nPoints - size };
  });
  trait.curves = trait.curves.map(([nTests, band, lambda, size]) => {
    nQqPoints += size;
    return { nTests, band, lambda, size, first: nQqPoints - size };
  });
});

// The mask that the reader chose, if any. Each trait's first cloud is for all masks, and the others for one each.
const chosenMask = () => data.choosableMasks[byId("mask").selectedIndex - 1];
const cloudOf = trait => trait.clouds[byId("mask").selectedIndex];
const underMask = () => chosenMask() === undefined ? "" : `, under ${chosenMask()}`;

// A trait's results under the chosen mask, strongest first. With `set`, only its result.
function pointsOf(trait, { set, most = Infinity, cloud = cloudOf(trait) } = {}) {
  const points = [], end = POINT_BYTES * (cloud.first + Math.min(cloud.size, most));
  for (let at = POINT_BYTES * cloud.first; at < end; at += POINT_BYTES) {
    const itsSet = pointBytes.getUint32(at, true);
    if (set !== undefined && set !== itsSet) continue;
    const y = pointBytes.getFloat32(at + 4, true), kind = pointBytes.getUint16(at + 8, true);
    const isHit = makesHit(trait, y, maskOfKind(kind) !== undefined);
    points.push({ trait, set: itsSet, y, kind, isHit, direction: pointBytes.getInt8(at + 10) });
  }
  return points;
}

const strongestFirst = (a, b) => b.y - a.y;
const traitName = ({ name, description }) => description ? `${name} (${description})` : name;
const maskName = ({ name, limit }) => limit ? `${name}, MAF \u2264 ${limit}` : name;
const maskOfKind = kind => data.masks[Math.floor(kind / data.tests.length)];  // the omnibus test has none
const kindName = kind => maskOfKind(kind) ? `${data.tests[kind % data.tests.length]} of ${maskName(maskOfKind(kind))}` : "omnibus";

// With the omnibus test, a mask's own p-value makes no hit.
const makesHit = (trait, strength, isOfMask) => strength > trait.threshold && !(isOfMask && data.hasOmnibus);
