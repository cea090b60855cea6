// The cells of a grid, on the stations' map. Each layer of each view has a byte for each cell.

const LAYERS = 3;
const NO_VALUE = 255;

class GridMap extends StationMap {
  constructor(figure, grid) {
    super(figure, grid, null);
    this.order = []; // it has no stations
    this.pickers = [...figure.querySelectorAll("select")];
    this.buttons = [...figure.querySelectorAll("[data-layer]")];
    for (const picker of this.pickers) picker.addEventListener("change", () => this.pick());
    this.buttons.forEach((button, i) => button.addEventListener("click", () => this.pick(i)));
    this.canvas.addEventListener("pointermove", (event) => this.hover(event));
    if (!grid.onEarth) this.squeeze = 1;
    if (grid.columns) {
      // Fill the frame, however small the grid, with room for the outer half of the edge cells.
      const margin = 1.04 + 1.5 / Math.min(grid.columns, grid.cells / grid.columns);
      this.across.span = (grid.longitude[1] - grid.longitude[0]) * margin || 1;
      this.down.span = (grid.latitude[1] - grid.latitude[0]) * margin || 1;
    }
    this.pick(0);
  }

  async loadLand() {
    const packed = Uint8Array.from(atob(byId("cells").textContent), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"));
    const buffer = await new Response(stream).arrayBuffer();
    const { cells, longitude, latitude, onEarth } = this.atlas;
    [this.x, this.y] = [longitude, latitude].map(([low, high], axis) => {
      let place = 0;
      const steps = new Uint16Array(buffer, 2 * cells * axis, cells);
      return Float64Array.from(steps, (step) => low + ((place = (place + step) & 65535) / 65535) * (high - low));
    });
    this.codes = new Uint8Array(buffer, 4 * cells);
    if (onEarth) return super.loadLand();
    this.land = [{ rings: [], across: [0, 0], down: [0, 0] }];
    this.redraw();
  }

  pick(layer = this.layer) {
    this.layer = layer;
    this.view = this.pickers.reduce((view, picker, i) => view * this.atlas.sizes[i] + picker.selectedIndex, 0);
    this.buttons.forEach((button, i) => button.setAttribute("aria-pressed", i === layer));
    const { key = [], breaks, unit, texts, colours } = this.atlas.layers[this.view][layer];
    const painted = (node, colour) => ((node.style.background = `var(--${colour})`), node);
    const steps = key.map((shade, i) => painted(html("span", {}, html("i", {}, breaks[i] ?? "")), `shade-${shade}`));
    const [ramp, legend] = [".ramp", ".legend"].map((part) => this.figure.querySelector(part));
    ramp.replaceChildren(...steps, html("b", {}, unit ?? ""));
    legend.replaceChildren(...(breaks ? [] : texts).map((text, i) => html("li", {}, painted(html("i"), colours[i]), text)));
    [ramp.hidden, legend.hidden] = [!breaks, Boolean(breaks)];
    this.redraw();
  }

  code(layer, cell) {
    return this.codes[(this.view * LAYERS + layer) * this.atlas.cells + cell];
  }

  hover(event) {
    const cell = this.owners?.[Math.floor(event.offsetY) * this.canvas.clientWidth + Math.floor(event.offsetX)];
    if (!(cell >= 0)) return;
    const { layers, labels, axes, longitude, latitude } = this.atlas;
    const [level, width, flags] = layers[this.view].map(({ texts }, i) => texts[this.code(i, cell)]);
    const { unit } = layers[this.view][0];
    const rounded = (value, [low, high]) => Number(value.toFixed(Math.max(0, 3 - Math.floor(Math.log10(high - low || 1)))));
    const place = labels[cell] ?? `${axes[1]} ${rounded(this.y[cell], latitude)}, ${axes[0]} ${rounded(this.x[cell], longitude)}`;
    const answer = level ? `${level} ${unit}\ninterval ${width} wide\n` : "";
    showTip(`${answer}${flags}\n${place}`, event);
  }

  // Half the way from a cell to its neighbours, `stride` places off, in pixels.
  reach(cell, index, count, stride) {
    const placed = (other) => (this.code(2, other) === NO_VALUE ? cell : other);
    const [from, to] = [index > 0 ? placed(cell - stride) : cell, index < count - 1 ? placed(cell + stride) : cell];
    let dx = this.x[to] - this.x[from];
    if (this.atlas.onEarth) dx -= 360 * Math.round(dx / 360);
    const scale = (0.52 * this.scale * stride) / (to - from || stride); // a little overlap leaves no seams
    return [dx * scale * this.squeeze, (this.y[from] - this.y[to]) * scale];
  }

  // Which cell each pixel shows: a parallelogram on a mesh, and a disc for a station.
  locate(width, height) {
    const owners = new Int32Array(width * height).fill(-1);
    const { cells, columns } = this.atlas;
    const radius = Math.min(Math.max((this.zoom * Math.sqrt((width * height) / cells)) / 4, 1.5), 8);
    for (let cell = 0; cell < cells; cell++) {
      if (this.code(2, cell) === NO_VALUE) continue;
      const x = width / 2 + (this.x[cell] - this.centre[0]) * this.scale * this.squeeze;
      const y = height / 2 - (this.y[cell] - this.centre[1]) * this.scale;
      const [ux, uy] = columns ? this.reach(cell, cell % columns, columns, 1) : [radius, 0];
      const [vx, vy] = columns ? this.reach(cell, Math.floor(cell / columns), cells / columns, columns) : [0, radius];
      const [across, down, area] = [Math.abs(ux) + Math.abs(vx), Math.abs(uy) + Math.abs(vy), ux * vy - uy * vx];
      for (let row = Math.max(Math.ceil(y - down), 0); row <= y + down && row < height; row++) {
        for (let column = Math.max(Math.ceil(x - across), 0); column <= x + across && column < width; column++) {
          const a = ((column - x) * vy - (row - y) * vx) / area;
          const b = ((row - y) * ux - (column - x) * uy) / area;
          if (columns ? Math.abs(a) <= 1 && Math.abs(b) <= 1 : a * a + b * b <= 1) owners[row * width + column] = cell;
        }
      }
    }
    return owners;
  }

  // The land, the cells over it, and the borders again over them.
  drawLand(pen, place, colour) {
    super.drawLand(pen, place, colour);
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const paints = this.atlas.layers[this.view][this.layer].colours.map((name) => {
      const hex = parseInt(colour(name).trim().slice(1), 16);
      return [hex >> 16, (hex >> 8) & 255, hex & 255, 255];
    });
    const image = new ImageData(width, height);
    this.owners = this.locate(width, height);
    this.owners.forEach((cell, pixel) => {
      const paint = cell >= 0 && paints[this.code(this.layer, cell)];
      if (paint) for (let i = 0; i < 4; i++) image.data[4 * pixel + i] = paint[i];
    });
    const sheet = new OffscreenCanvas(width, height);
    sheet.getContext("2d").putImageData(image, 0, 0);
    pen.drawImage(sheet, 0, 0);
    super.drawLand(pen, place, (name) => (name === "land" ? "transparent" : "#1118"));
    this.figure.dataset.drawn = `${this.view} ${this.layer}`;
  }

  drawStations() {}
}

new GridMap(byId("grid-map"), DATA.grid);
