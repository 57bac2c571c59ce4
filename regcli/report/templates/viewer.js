// The controls of the pair report. The form's inputs are the only state.

const FLICKER_MS = 600;

let showsFixed = false;

// For each comparison: how to draw it, and what to look for.
const MODES = {
  edges: [
    (view, canvas, when) => view.edges(canvas, when),
    moving => `The fixed image's edges, in amber, on the ${moving} image. They should follow its anatomy.`],
  blend: [
    (view, canvas, when) => view.blend(canvas, when, input("blend").value / 100),
    moving => `The fixed and the ${moving} image mixed. Double contours show a mismatch.`],
  flicker: [
    (view, canvas, when) => view.plain(canvas, showsFixed ? "fixed" : when),
    moving => `Nothing should jump. Showing the ${showsFixed ? "fixed" : moving} image.`],
  checkerboard: [
    (view, canvas, when) => view.checkerboard(canvas, when, input("squares").value),
    moving => `Squares of the fixed and the ${moving} image in turn. Contours should run on across them.`],
  difference: [
    (view, canvas, when) => view.difference(canvas, when),
    moving => `White where the fixed and the ${moving} image agree. Different contrasts differ even when aligned.`],
  grid: [
    (view, canvas) => view.grid(canvas, chosen("linear")),
    () => chosen("linear") ? "Where the transform sends a regular grid, on the moving image."
      : "A regular grid under the deformation alone, with the warped image for reference."],
  jacobian: [
    (view, canvas) => view.jacobian(canvas),
    () => "Red where the moving anatomy is larger than the fixed, blue where it is smaller; folds would be green."],
};

// For each of the six panels: how to draw it, and whose labels and landmarks belong on it.
const PANELS = {
  fixed: [(view, canvas) => view.plain(canvas, "fixed"), "fixed"],
  before: [(view, canvas) => view.plain(canvas, "before"), "before"],
  after: [(view, canvas) => view.plain(canvas, "after"), "after"],
  grid: [(view, canvas) => view.grid(canvas, true)],
  differenceBefore: [(view, canvas) => view.difference(canvas, "before")],
  differenceAfter: [(view, canvas) => view.difference(canvas, "after")],
};

function prepare(canvas, view, slider) {
  view.select(Number(slider.value), fitFrame(canvas, view));
}

function annotate(view, canvas, sides) {
  if (chosen("labels")) for (const side of sides) view.outlines(canvas, side);
  if (chosen("landmarks")) for (const side of sides) view.marks(canvas, side, sides.length > 1);
}

function drawViewer(views) {
  const mode = chosen("mode"), [draw, hint] = MODES[mode];
  for (const control of all("[data-modes]")) control.hidden = !control.dataset.modes.split(" ").includes(mode);
  const when = input("when").closest("[hidden]") ? "after" : chosen("when");
  all(".view").forEach((figure, index) => {
    const view = views[index], canvas = figure.querySelector("canvas");
    prepare(canvas, view, figure.querySelector("input"));
    draw(view, canvas, when);
    annotate(view, canvas, mode === "grid" && chosen("linear") ? ["before"] : ["fixed", when]);
    figure.querySelector("output").value = `slice ${view.numbers[view.index]}`;
  });
  const marked = chosen("labels") || chosen("landmarks") ? " Amber marks are fixed, blue ones moving." : "";
  document.getElementById("hint").textContent = hint(when === "after" ? "warped" : "moving") + marked;
}

function drawPanels(views) {
  const index = chosen("view"), view = views[index];
  for (const canvas of all("[data-panel]")) {
    const [draw, ...sides] = PANELS[canvas.dataset.panel];
    prepare(canvas, view, all("input[name=slice]")[index]);
    draw(view, canvas);
    annotate(view, canvas, sides);
  }
}

async function start() {
  const data = pageData();
  const load = () => Promise.all(data.views.map(view => Slices.load(view, data.colours)));
  // The viewer and the panels draw at different sizes, so each keeps its own cache.
  const views = await load(), panelViews = await load();
  const widest = Math.max(...views.map(view => view.size[0]));
  all(".view").forEach((figure, index) => figure.style.setProperty("--share", 10 * views[index].size[0] / widest));

  const strips = views.filter(view => view.size[0] > 2 * view.size[1]);
  document.querySelector(".views").classList.toggle("slab", strips.length === 2 && !strips.includes(views[0]));

  const draw = () => {
    drawViewer(views);
    drawPanels(panelViews);
  };
  addEventListener("input", event => {
    // Outlines under edges would be one amber on another.
    if (event.target.name === "labels" && chosen("labels") && chosen("mode") === "edges") {
      document.querySelector("input[value=blend]").checked = true;
    }
    draw();
  });
  addEventListener("resize", draw);
  setInterval(() => {
    if (chosen("mode") !== "flicker") return;
    showsFixed = !showsFixed;
    drawViewer(views);
  }, FLICKER_MS);
  draw();
  document.body.classList.add("ready");
}

start();
