const element = (id) => document.getElementById(id);
const { runs, palettes } = JSON.parse(element("content").textContent);
const PLANES = { "Three planes": 3, Axial: 0, Coronal: 1, Sagittal: 2 };
const RENDER = 4;
const NO_ATLAS = "(none)";
const ALL_BUNDLES = "All bundles";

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
  meshThicknessOn2D: 0,
  multiplanarPadPixels: 12,
  multiplanarShowRender: 0,
  showAllOrientationMarkers: true,
});
// Given the margins of a single slice, NiiVue counts them twice and puts L on the right side.
const drawLetters = viewer.drawSliceOrientationText.bind(viewer);
viewer.drawSliceOrientationText = (box, plane) => drawLetters(box, plane);
window.viewer = viewer;
let shown = {};

/** Fill a menu, keeping its choice if that is still on offer, and return the choice. */
function offer(id, titles, otherwise = titles[0]) {
  const menu = element(id);
  const chosen = titles.includes(menu.value) ? menu.value : otherwise;
  menu.replaceChildren(...titles.map((title) => new Option(title, title, false, title === chosen)));
  return chosen;
}

function choose() {
  const name = offer("run", runs.map((run) => run.name));
  const run = runs.find((run) => run.name === name);
  const model = offer("model", [...new Set(run.layers.map((layer) => layer.model).filter(Boolean))]);
  const titled = (kind, title = (layer) => layer.title) =>
    new Map(
      run.layers
        .filter((layer) => layer.kind === kind && (!layer.model || layer.model === model))
        .map((layer) => [title(layer), layer]),
    );
  const [maps, atlases] = [titled("map"), titled("atlas")];
  const whole = titled("tracts", (layer) => `Streamlines (${layer.title})`);
  const bundles = titled("bundle", (layer) => `Bundle ${layer.title}`);
  const tracts = new Map([...whole, ...bundles].map(([title, layer]) => [title, [layer]]));
  if (bundles.size > 1) tracts.set(ALL_BUNDLES, [...bundles.values()]);
  const first = maps.has("Strongest peak") ? "Strongest peak" : undefined;
  const view = offer("view", [...Object.keys(PLANES), ...tracts.keys()]);
  return {
    run,
    view,
    map: maps.get(offer("map", [...maps.keys()], first)),
    atlas: atlases.get(offer("atlas", atlases.size ? [NO_ATLAS, ...atlases.keys()] : [])),
    tracts: tracts.get(view),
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

async function show() {
  const next = choose();
  const { run, view, map, atlas, tracts } = next;
  const broken = (tracts ?? [map, atlas]).filter((layer) => layer?.problem);
  const problems = broken.map((layer) => `${layer.title} cannot be shown: ${layer.problem}`);
  element("problem").textContent = [run.warning ?? "", ...problems].join(" ").trim();
  const place = run === shown.run ? [...viewer.scene.crosshairPos] : null;
  if (map !== shown.map || atlas !== shown.atlas) {
    for (const volume of [...viewer.volumes].reverse()) viewer.removeVolume(volume);
    if (map.file) {
      await addImage(map, (volume) => {
        volume.colormap = map.colours ?? "gray";
        if (map.window) [volume.cal_min, volume.cal_max] = map.window;
      });
    }
    if (map.file && atlas?.file) {
      await addImage(atlas, (volume) => {
        const [R, G, B] = atlas.palette;
        const [A, I] = [R.map((_, index) => (index ? 255 : 0)), [...R.keys()]];
        volume.setColormapLabel({ R, G, B, A, I });
      });
    }
  }
  if (view !== shown.view || tracts?.[0] !== shown.tracts?.[0]) {
    for (const mesh of [...viewer.meshes]) viewer.removeMesh(mesh);
    for (const layer of (tracts ?? []).filter((layer) => layer.file)) {
      await viewer.loadFromArrayBuffer(bytes(layer), "streamlines.tck");
      viewer.setMeshProperty(viewer.meshes.at(-1).id, "fiberColor", "Local");
    }
  }
  shown = next;
  viewer.volumes.forEach((volume, index) => (volume.opacity = tracts ? 0 : index ? 0.5 : 1));
  viewer.scene.crosshairPos = place ?? viewer.mm2frac(run.centre, 0, true);
  viewer.setSliceType(PLANES[view] ?? RENDER);
  viewer.updateGLVolume();
  element("map").disabled = element("atlas").disabled = Boolean(tracts);
  element("help").textContent = tracts
    ? "Drag to turn; scroll to zoom."
    : "Scroll through the slices; click to move the crosshair.";
  showKey(tracts ? {} : map);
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
  const { map, atlas, tracts } = shown;
  const parts = [];
  if (tracts?.length === 1 && tracts[0].file) {
    parts.push(tracts[0].about, `The first ${tracts[0].count.toLocaleString("en")} streamlines`);
  }
  if (!tracts && map && viewer.volumes.length) {
    const mm = [...viewer.frac2mm(viewer.scene.crosshairPos, 0, true)].slice(0, 3);
    const [value, label] = viewer.volumes.map((volume) => volume.getValue(...volume.mm2vox(mm)));
    parts.push(mm.map((at, axis) => `${"xyz"[axis]} = ${Math.round(at)}`).join(", ") + " mm");
    parts.push(
      map.window
        ? `${map.title} ${Number(value.toPrecision(2))} ${map.unit ?? ""}`
        : "red is left–right, green anterior–posterior, blue inferior–superior",
    );
    parts.push(atlas?.regions?.[label]);
  }
  element("place").textContent = parts.filter(Boolean).join(" · ");
}

async function start() {
  if (!document.createElement("canvas").getContext("webgl2")) {
    throw new Error("this browser has no WebGL 2. The report has pictures that need none.");
  }
  await viewer.attachToCanvas(element("canvas"));
  viewer.onLocationChange = describe;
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
document.querySelector("header").addEventListener("change", () => queue(show));
