// One view's stacks of slices, and the ways of drawing its current slice on a canvas.

class Slices {
  static async load(view, colours) {
    return new Slices(view, await loadImages(view.layers), colours);
  }

  constructor(view, images, colours) {
    Object.assign(this, view, { images, colours, scale: colourScale(colours.diverging), cache: new Map() });
  }

  // Choose the slice, and the width in pixels at which to draw it.
  select(index, width) {
    if (index !== this.index || width !== this.width) this.cache.clear();
    Object.assign(this, { index, width, height: Math.max(Math.round(width * this.size[1] / this.size[0]), 1) });
  }

  remembered(key, make) {
    if (!this.cache.has(key)) this.cache.set(key, make());
    return this.cache.get(key);
  }

  layer(name, width = this.width, height = this.height) {
    const [, rows, columns] = this.shape, rectangle = [0, this.index * rows, columns, rows];
    return this.remembered(`${name} ${width} ${height}`, () => readGrey(this.images[name], rectangle, width, height));
  }

  fill(canvas, channelAt) {
    Object.assign(canvas, { width: this.width, height: this.height });
    paint(canvas, channelAt);
  }

  plain(canvas, name, brightness = 1) {
    const { values } = this.layer(name);
    this.fill(canvas, i => values[i] * brightness);
  }

  // mix(fixed, moving, i, c) gives a channel from the two greys.
  combine(canvas, when, mix) {
    const fixed = this.layer("fixed").values, moving = this.layer(when).values;
    this.fill(canvas, (i, c) => mix(fixed[i], moving[i], i, c));
  }

  blend(canvas, when, share) {
    this.combine(canvas, when, (fixed, moving) => fixed + share * (moving - fixed));
  }

  difference(canvas, when) {
    this.combine(canvas, when, (fixed, moving) => 255 - Math.abs(fixed - moving));
  }

  checkerboard(canvas, when, squares) {
    const { width, height } = this, side = Math.max(width, height) / squares;
    const odd = i => (Math.floor(i % width / side) + Math.floor(Math.floor(i / width) / side)) % 2;
    this.combine(canvas, when, (fixed, moving, i) => odd(i) ? moving : fixed);
  }

  fixedEdges() {
    const zoom = Math.min(this.width / this.shape[2], this.height / this.shape[1]);
    const radius = Math.max(Math.round(0.7 * zoom), Math.round(this.width / 300), 1);
    return this.remembered("edges", () => edgeStrength(this.layer("fixed"), radius));
  }

  edges(canvas, when) {
    const strength = this.fixedEdges(), ink = this.colours.fixed;
    this.combine(canvas, when, (_, moving, i, c) => 0.72 * moving + strength[i] * (ink[c] - 0.72 * moving));
  }

  // The anatomy shows only as edges, so that the colours are exactly the legend's.
  jacobian(canvas) {
    const { values } = this.layer("jacobian"), folds = this.images.folds && this.layer("folds").values;
    const edges = this.fixedEdges();
    this.fill(canvas, (i, c) => folds?.[i] > 100 ? this.colours.fold[c] : this.scale[values[i]][c] * (1 - edges[i] / 2));
  }

  // Where the transform sends a regular grid, seen along the view's axis.
  grid(canvas, withLinear) {
    this.plain(canvas, withLinear ? "before" : "after", 0.7);
    const { shape: [slices, rows, columns], every, units, linear } = this.mesh;
    const moves = [0, 1, 2].map(axis =>
      readGrey(this.images.mesh, [0, (axis * slices + this.index) * rows, columns, rows], columns, rows).values);
    const node = (row, column) => {
      let at = [this.index, row, column].map((i, axis) => i + (moves[axis][row * columns + column] - 128) * units[axis]);
      if (withLinear) at = linear.map(line => line[0] * at[0] + line[1] * at[1] + line[2] * at[2] + line[3]);
      return [at[2] / (columns - 1) * this.width, at[1] / (rows - 1) * this.height];
    };
    const path = new Path2D();
    for (let row = 0; row < rows; row += every) {
      for (let column = 0; column < columns; column++) path[column ? "lineTo" : "moveTo"](...node(row, column));
    }
    for (let column = 0; column < columns; column += every) {
      for (let row = 0; row < rows; row++) path[row ? "lineTo" : "moveTo"](...node(row, column));
    }
    this.stroke(canvas, path, this.colours.moving, 0.9);
  }

  outlines(canvas, side) {
    if (!this.images[`${side}Labels`]) return;
    const [, rows, columns] = this.shape, { values } = this.layer(`${side}Labels`, columns, rows);
    const across = this.width / columns, down = this.height / rows, path = new Path2D();
    for (let y = 1; y <= rows; y++) {
      for (let x = 1, i = (y - 1) * columns; x <= columns; x++, i++) {
        if (x < columns && values[i] !== values[i + 1]) {
          path.moveTo(x * across, (y - 1) * down);
          path.lineTo(x * across, y * down);
        }
        if (y < rows && values[i] !== values[i + columns]) {
          path.moveTo((x - 1) * across, y * down);
          path.lineTo(x * across, y * down);
        }
      }
    }
    this.stroke(canvas, path, this.colours[side === "fixed" ? side : "moving"], side === "fixed" ? 1.8 : 1.1);
  }

  // Rings for fixed points and crosses for moving ones. When `paired`, both go on the fixed point's slice.
  marks(canvas, side, paired) {
    const [slices, rows, columns] = this.shape, path = new Path2D(), reach = 5 * devicePixelRatio;
    (this.landmarks[side] || []).forEach((point, i) => {
      const slice = Math.min(Math.max(Math.round((paired && this.landmarks.fixed?.[i] || point)[0]), 0), slices - 1);
      if (slice !== this.index) return;
      const x = (point[2] + 0.5) / columns * this.width, y = (point[1] + 0.5) / rows * this.height;
      path.addPath(new Path2D(side === "fixed"
        ? `M${x + reach} ${y}a${reach} ${reach} 0 1 0 ${-2 * reach} 0a${reach} ${reach} 0 1 0 ${2 * reach} 0`
        : `M${x - reach} ${y}h${2 * reach}M${x} ${y - reach}v${2 * reach}`));
    });
    this.stroke(canvas, path, [0, 0, 0], 3.5);
    this.stroke(canvas, path, this.colours[side === "fixed" ? side : "moving"], 1.8);
  }

  stroke(canvas, path, colour, width) {
    const context = canvas.getContext("2d");
    Object.assign(context, { strokeStyle: `rgb(${colour})`, lineWidth: width * devicePixelRatio, lineCap: "round" });
    context.stroke(path);
  }
}
