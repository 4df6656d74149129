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
    const y = pointBytes.getFloat32(at + 4, true), kind = pointBytes.getUint16(at + 8, true);
    points.push({ trait, set: own, y, kind, direction: pointBytes.getInt8(at + 10) });
  }
  return points;
}

const traitName = ({ name, description }) => description ? `${name} (${description})` : name;
const maskName = ({ name, limit }) => limit ? `${name}, MAF \u2264 ${limit}` : name;
const kindName = kind => data.hasOmnibus ? "omnibus" : `${data.tests[kind % data.tests.length]} of ${maskName(data.masks[Math.floor(kind / data.tests.length)])}`;

// With the omnibus test, a mask's own p-value makes no hit.
const makesHit = (trait, strength, isOfMask) => strength > trait.threshold && !(isOfMask && data.hasOmnibus);
