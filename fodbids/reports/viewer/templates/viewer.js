const element = (id) => document.getElementById(id);
const { runs, palettes } = JSON.parse(element("content").textContent);
const VIEWS = { "Three planes": 3, Axial: 0, Coronal: 1, Sagittal: 2, "3D": 4 };
const NONE = "(none)";
const ALL_BUNDLES = "All bundles";
const LESION = [255, 0, 0];
const SLAB_MM = 4;
// Steps to the right, the front and the top.
const KEYS = {
  ArrowRight: [1, 0, 0], ArrowLeft: [-1, 0, 0],
  ArrowUp: [0, 1, 0], ArrowDown: [0, -1, 0],
  PageUp: [0, 0, 1], PageDown: [0, 0, -1],
};

const viewer = new window.Niivue({
  backColor: [0, 0, 0, 1],
  crosshairColor: [1, 0.75, 0.2, 0.6],
  crosshairWidth: 0.3,
  dragAndDropEnabled: false,
  fontColor: [0.9, 0.93, 0.95, 1],
  isNearestInterpolation: true,
  isOrientCube: true,
  isRadiologicalConvention: false,
  loadingText: "",
  meshThicknessOn2D: SLAB_MM,
  multiplanarPadPixels: 12,
  multiplanarShowRender: 0,
  showAllOrientationMarkers: true,
});
// Given the margins of a single slice, NiiVue counts them twice and puts L on the right side.
const drawLetters = viewer.drawSliceOrientationText.bind(viewer);
viewer.drawSliceOrientationText = (box, plane) => drawLetters(box, plane);
window.viewer = viewer;
let shown = { overlays: [] };
const ticked = new Set(["Lesion mask"]);
const meshes = new Map();

/** Fill a menu, keeping its choice if that is still on offer, and return the choice. */
function offer(id, titles, otherwise = titles[0]) {
  const menu = element(id);
  const chosen = titles.includes(menu.value) ? menu.value : otherwise;
  menu.replaceChildren(...titles.map((title) => new Option(title, title, false, title === chosen)));
  return chosen;
}

/** Bright hues, far apart for bundles that are next to each other in the list. */
function hue(index) {
  const wave = (third) => Math.cos(2 * Math.PI * (0.13 + index * 0.381966 - third / 3));
  return [0, 1, 2].map((third) => Math.round(Math.min(255, 165 + 135 * wave(third))));
}

/** List the lesion, streamlines and bundles with a box each. Bundles without any cannot be ticked. */
function list(layers) {
  const bundles = layers.filter((layer) => layer.kind === "bundle");
  const traced = bundles.filter((layer) => layer.file || layer.problem);
  bundles.forEach((layer, index) => (layer.colour = hue(index)));
  const row = (title, members, { kind, colour = kind === "lesion" && LESION, status, about } = {}) => {
    const [label, box, swatch, note] = ["label", "input", "i", "small"].map((tag) =>
      document.createElement(tag),
    );
    const checked = members.length > 0 && members.every((layer) => ticked.has(layer.title));
    Object.assign(box, { type: "checkbox", name: title, checked, disabled: !members.length });
    box.onchange = () => members.forEach((layer) => ticked[box.checked ? "add" : "delete"](layer.title));
    if (colour) swatch.style.background = `rgb(${colour})`;
    note.textContent = status === "found" ? "" : (status ?? "");
    label.title = about ?? "";
    label.append(box, swatch, title, note);
    return label;
  };
  const focused = document.activeElement.name;
  element("layers").replaceChildren(
    ...layers.filter((layer) => layer.kind !== "bundle").map((layer) => row(layer.title, [layer], layer)),
    ...(traced.length > 1 ? [row(ALL_BUNDLES, traced)] : []),
    ...bundles.map((layer) => row(layer.title, traced.filter((one) => one === layer), layer)),
  );
  document.getElementsByName(focused)[0]?.focus();
  return layers.filter((layer) => ticked.has(layer.title));
}

function choose() {
  const name = offer("run", runs.map((run) => run.name));
  const run = runs.find((run) => run.name === name);
  const model = offer("model", [...new Set(run.layers.map((layer) => layer.model).filter(Boolean))]);
  const own = (...kinds) =>
    run.layers.filter((layer) => kinds.includes(layer.kind) && (!layer.model || layer.model === model));
  const [maps, atlases] = ["map", "atlas"].map(
    (kind) => new Map(own(kind).map((layer) => [layer.title, layer])),
  );
  const first = maps.has("Strongest peak") ? "Strongest peak" : undefined;
  const over = list(own("lesion", "tracts", "bundle"));
  const atlas = atlases.get(offer("atlas", atlases.size ? [NONE, ...atlases.keys()] : []));
  return {
    run,
    view: offer("view", Object.keys(VIEWS)),
    map: maps.get(offer("map", [...maps.keys()], first)),
    overlays: [atlas, over.find((layer) => layer.kind === "lesion")].filter(Boolean),
    tracts: over.filter((layer) => layer.kind !== "lesion"),
  };
}

function bytes(layer) {
  const text = atob(layer.file);
  const array = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) array[index] = text.charCodeAt(index);
  return array.buffer;
}

async function addImage(layer, look) {
  await viewer.loadFromArrayBuffer(bytes(layer), "image.nii.gz");
  look(viewer.volumes.at(-1));
}

async function showImages(map, overlays) {
  for (const volume of [...viewer.volumes].reverse()) viewer.removeVolume(volume);
  if (!map.file) return;
  await addImage(map, (volume) => {
    volume.colormap = map.colours ?? "gray";
    if (map.window) [volume.cal_min, volume.cal_max] = map.window;
  });
  for (const layer of overlays) {
    await addImage(layer, (volume) => {
      const [R, G, B] = layer.palette ?? LESION.map((level) => [0, level]);
      const [A, I] = [R.map((_, index) => (index ? 255 : 0)), [...R.keys()]];
      volume.setColormapLabel({ R, G, B, A, I });
      volume.opacity = 0.5;
    });
  }
}

/** A bundle has its own colour, and the whole brain's streamlines that of their direction. */
async function showTracts(tracts) {
  for (const [layer, mesh] of meshes) {
    if (!tracts.includes(layer) && meshes.delete(layer)) viewer.removeMesh(mesh);
  }
  for (const layer of tracts.filter((layer) => layer.file && !meshes.has(layer))) {
    await viewer.loadFromArrayBuffer(bytes(layer), "streamlines.tck");
    const mesh = viewer.meshes.at(-1);
    meshes.set(layer, mesh);
    if (layer.colour) mesh.rgba255 = new Uint8Array([...layer.colour, 255]);
    viewer.setMeshProperty(mesh.id, "fiberColor", layer.colour ? "Fixed" : "Local");
  }
}

async function show() {
  const next = choose();
  const { run, view, map, tracts } = next;
  const broken = [map, ...next.overlays, ...tracts].filter((layer) => layer.problem);
  const problems = broken.map((layer) => `${layer.title} cannot be shown: ${layer.problem}`);
  element("problem").textContent = [run.warning ?? "", ...problems].join(" ").trim();
  const place = run === shown.run ? [...viewer.scene.crosshairPos] : null;
  next.overlays = next.overlays.filter((layer) => layer.file);
  const [now, before] = [next, shown].map((state) => [state.map, ...state.overlays]);
  if (now.length !== before.length || now.some((layer, index) => layer !== before[index])) {
    await showImages(map, next.overlays);
  }
  await showTracts(tracts);
  shown = next;
  viewer.scene.crosshairPos = place ?? viewer.mm2frac(run.centre, 0, true);
  viewer.opts.meshXRay = view === "3D" ? 0.03 : 0; // what a slice hides shines through
  viewer.setSliceType(VIEWS[view]);
  viewer.updateGLVolume();
  element("help").textContent =
    (view === "3D" ? "Drag to turn. " : "Click or scroll. ") +
    "The arrows, Page Up and Page Down move the slices.";
  showKey(map);
  describe();
}

/** In a single slice, up and down go through the slices too. */
function onKey(event) {
  if (!KEYS[event.key] || event.target.tagName === "SELECT" || !viewer.volumes.length) return;
  event.preventDefault();
  event.stopPropagation();
  const through = { Sagittal: 0, Coronal: 1, Axial: 2 }[shown.view];
  const [x, y, z] = KEYS[event.key];
  const step = through === undefined ? [x, y, z] : [0, 1, 2].map((axis) => (axis === through) * (x + y + z));
  viewer.moveCrosshairInVox(...step);
  describe();
}

function showKey({ window: ends, colours, unit = "" }) {
  element("key").hidden = !ends;
  if (!ends) return;
  const [R, G, B] = palettes[colours] ?? Array(3).fill([0, 255]);
  const stops = R.map((red, index) => `rgb(${red}, ${G[index]}, ${B[index]})`);
  const bar = document.createElement("i");
  bar.style.background = `linear-gradient(to right, ${stops})`;
  const [low, high] = ends.map((end) => Number(end.toPrecision(3)));
  element("key").replaceChildren(low, bar, `${high} ${unit}`);
}

/** Say what is under the crosshair. */
function describe() {
  const { map, overlays, tracts } = shown;
  const parts = [];
  if (map && viewer.volumes.length) {
    const mm = [...viewer.frac2mm(viewer.scene.crosshairPos, 0, true)].slice(0, 3);
    const [value, ...labels] = viewer.volumes.map((volume) => volume.getValue(...volume.mm2vox(mm)));
    parts.push(mm.map((at, axis) => `${"xyz"[axis]} = ${Math.round(at)}`).join(", ") + " mm");
    parts.push(
      map.window
        ? `${map.title} ${Number(value.toPrecision(2))} ${map.unit ?? ""}`
        : "red is left–right, green anterior–posterior, blue inferior–superior",
    );
    parts.push(...overlays.map((layer, index) => (layer.regions ?? ["", "in the lesion"])[labels[index]]));
  }
  if (tracts?.length === 1 && tracts[0].file) {
    parts.push(tracts[0].about, `the first ${tracts[0].count.toLocaleString("en")} streamlines`);
  }
  element("place").textContent = parts.filter(Boolean).join(" · ");
}

async function start() {
  if (!document.createElement("canvas").getContext("webgl2")) {
    throw new Error("this browser has no WebGL 2. The report has pictures that need none.");
  }
  await viewer.attachToCanvas(element("canvas"));
  viewer.onLocationChange = describe;
  await viewer.setVolumeRenderIllumination(-1); // in 3D, the three slices and not a solid brain
  for (const [name, [R, G, B]] of Object.entries(palettes)) {
    const I = R.map((_, index) => Math.round((255 * index) / (R.length - 1)));
    // Zero is black, as in the report.
    const black = (channel) => (name === "heat" ? [0, ...channel] : channel);
    if (name === "heat") I.splice(0, 1, 0, 1);
    viewer.addColormap(name, { R: black(R), G: black(G), B: black(B), A: I.map(() => 255), I });
  }
  await show();
}

// Loading is asynchronous, so changes wait their turn.
function queue(step) {
  window.settled = Promise.resolve(window.settled)
    .then(step)
    .catch((error) => (element("problem").textContent = `The viewer failed: ${error.message}`));
}

queue(start);
document.addEventListener("change", () => queue(show));
document.addEventListener("keydown", onKey, true);
