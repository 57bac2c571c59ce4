// The pictures of the series report. Each view has a stack of frames before and one after.

const FRAME_MS = 200, STRIP_FRAMES = 40;

function drawFrame(canvas, view, when, frame, width) {
  const [, rows, columns] = view.shape, height = Math.max(Math.round(width * view.size[1] / view.size[0]), 1);
  const { values } = readGrey(view.images[when], [0, frame * rows, columns, rows], width, height);
  paint(Object.assign(canvas, { width, height }), i => values[i]);
}

function drawFrames(view, names) {
  const frame = Number(input("frame").value);
  document.getElementById("frame").value = names[frame];
  for (const canvas of all("[data-frame]")) {
    drawFrame(canvas, view, canvas.dataset.frame, frame, fitFrame(canvas, view));
    const context = Object.assign(canvas.getContext("2d"), { fillStyle: "#ffb020c0" });
    const [y, x] = view.crossing.map((index, axis) => (index + 0.5) / view.shape[axis + 1]);
    context.fillRect(Math.floor(x * canvas.width), 0, devicePixelRatio, canvas.height);
    context.fillRect(0, Math.floor(y * canvas.height), canvas.width, devicePixelRatio);
  }
}

function drawCuts(view) {
  const [frames, rows, columns] = view.shape, [row, column] = view.crossing;
  for (const canvas of all("[data-cut]")) {
    const vertical = canvas.dataset.cut === "column", image = view.images[canvas.dataset.when];
    Object.assign(canvas, vertical ? { width: frames, height: rows } : { width: columns, height: frames });
    const context = canvas.getContext("2d");
    for (let frame = 0; frame < frames; frame++) {
      if (vertical) context.drawImage(image, column, frame * rows, 1, rows, frame, 0, 1, rows);
      else context.drawImage(image, 0, frame * rows + row, columns, 1, 0, frame, columns, 1);
    }
  }
}

function drawFilm(view, names) {
  const film = document.getElementById("film"), count = Math.min(names.length, STRIP_FRAMES);
  film.style.setProperty("--aspect", view.size[0] / view.size[1]);
  film.replaceChildren(...Array.from({ length: count }, (_, place) => {
    const frame = Math.round(place * (names.length - 1) / Math.max(count - 1, 1));
    const figure = document.createElement("figure");
    for (const when of ["before", "after"]) drawFrame(figure.appendChild(newCanvas(1, 1)), view, when, frame, 240);
    figure.appendChild(document.createElement("figcaption")).textContent = names[frame];
    return figure;
  }));
}

async function start() {
  const { views, names } = pageData();
  for (const view of views) view.images = await loadImages(view.layers);
  const draw = (...parts) => parts.forEach(part => part(views[chosen("view")], names));

  addEventListener("input", ({ target }) => target.name === "view" ? draw(drawFrames, drawCuts, drawFilm) : draw(drawFrames));
  addEventListener("resize", () => draw(drawFrames));
  for (const canvas of all("[data-frame]")) {
    const move = event => {
      if (!event.buttons) return;
      const view = views[chosen("view")];
      view.crossing = [event.offsetY / canvas.clientHeight, event.offsetX / canvas.clientWidth]
        .map((share, axis) => Math.floor(Math.min(Math.max(share, 0), 0.999) * view.shape[axis + 1]));
      draw(drawFrames, drawCuts);
    };
    canvas.addEventListener("pointerdown", move);
    canvas.addEventListener("pointermove", move);
  }
  setInterval(() => {
    if (!chosen("play")) return;
    input("frame").value = (Number(input("frame").value) + 1) % names.length;
    draw(drawFrames);
  }, FRAME_MS);
  draw(drawFrames, drawCuts, drawFilm);
  document.body.classList.add("ready");
}

start();
